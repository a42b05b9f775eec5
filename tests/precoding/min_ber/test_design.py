from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

from baseband.errors import InputError
from baseband.precoding.min_ber.assignments import all_assignments
from baseband.precoding.min_ber.limits import check_min_ber
from baseband.precoding.plan import radiated_power
from baseband.precoding.transmitter import feasible_plan
from tests.helpers import changed
from tests.precoding.min_ber.bench import DETECTORS, mean_ber, measure, policy, rayleigh
from tests.reference import gaussian

PAPER = {"users": 5, "rx": 4, "tx": 16}


def fixed(policy):
    return changed(policy, power="fixed-ratio", order="listed")


def ber(channels, policy, vectors=200):
    return mean_ber(channels, feasible_plan(channels, policy), policy, vectors)


def test_2x3_is_no_worse_on_9_db_less_power():
    channels = rayleigh(400, 24)
    assert ber(channels, policy()) < ber(channels * 10 ** (9 / 20), fixed(policy()))


def test_3x5_is_no_worse_on_3_db_less_power():
    channels = rayleigh(20, 18, **PAPER)
    assert ber(channels, policy(3, 5)) < ber(channels * 10 ** (3 / 20), fixed(policy(3, 5)))


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize(
    ("snr_db", "changes"),
    [(25, {}), (25, {"streams": "independent"}), (32, {"bits_per_symbol": (2, 4, 2)})],
)
def test_each_detector_makes_far_fewer_errors(detector, snr_db, changes):
    channels, asked = rayleigh(25, snr_db), policy(detector=detector, **changes)
    assert ber(channels, asked) < ber(channels, fixed(asked)) / 3


@pytest.mark.parametrize("detector", DETECTORS)
def test_two_users_on_one_beam_get_the_levels_of_16_qam(detector):
    # With equal channels and little noise, all 16 points are to be equally far apart.
    asked = policy(1, 2, "pnoma", detector=detector, mu=0.9)
    weights = feasible_plan(np.full((1, 1, 2, 1, 1), 10.0), asked).weights.ravel()
    assert np.abs(weights).min() / np.abs(weights).max() == pytest.approx(0.5, abs=0.02)


def test_one_user_gets_all_the_power():
    plan = feasible_plan(rayleigh(2, 10, users=1, tx=1), policy(1, 1, order="best"))
    assert np.abs(plan.carrier_weights.ravel()) == pytest.approx([1, 1])


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize(("order", "streams"), [("best", "shared"), ("gain", "independent")])
def test_awkward_channels_get_a_design_that_is_sound(detector, order, streams):
    asked = policy(detector=detector, order=order, streams=streams, subbands=2)
    channels = rayleigh(8, 30, carriers=3)
    channels[0] = 0
    channels[1, :, 2] = 0
    channels[2, :, 1] = channels[2, :, 0]
    channels[3] *= 1e9
    channels[4] *= 1e-9
    channels[5, :, 1] *= 1e-4
    channels[6] *= 0.03
    plan = feasible_plan(channels, asked)
    usual = feasible_plan(channels, replace(fixed(asked), order=order.replace("best", "listed")))

    assert (measure(channels, plan, asked) <= measure(channels, usual, asked) * 1.0001).all()
    assert radiated_power(plan.beams, plan.carrier_weights)[1:] == pytest.approx(1)
    for weights, owners in zip(plan.weights, plan.owners, strict=True):
        assert set(owners[weights.any(axis=1).all(axis=0)]) == {0, 1, 2}
    if streams == "shared":
        assert not (plan.weights * (1 - asked.pattern)).any()


@pytest.mark.parametrize("detector", DETECTORS)
def test_a_design_does_not_depend_on_the_rest_of_the_batch(detector):
    channels, asked = (
        rayleigh(4, 25, carriers=5),
        policy(detector=detector, order="best", subbands=2),
    )
    together, alone = feasible_plan(channels, asked), feasible_plan(channels[2:3], asked)
    assert np.array_equal(together.weights[2], alone.weights[0])
    assert np.array_equal(together.owners[2], alone.owners[0])


def test_a_user_in_a_deep_fade_does_not_take_the_others_down():
    channels = rayleigh(30, 35)
    plan = feasible_plan(channels * np.array([1, 1, 1e-3])[:, None, None], policy())
    others = replace(plan, weights=plan.weights * [1, 1, 0])
    assert mean_ber(channels, others, policy()) < 2e-3


def test_a_design_for_almost_no_noise_stands_distortion_and_a_channel_error():
    channels = rayleigh(60, 0)
    # Distortion follows the signal, so that each user has the same ratio of the two.
    channels *= np.sqrt(2) / np.linalg.norm(channels, axis=-1, keepdims=True)
    true = (channels + 0.01 * gaussian(np.random.default_rng(5), *channels.shape)) * 10 ** (28 / 20)
    overconfident, told = (
        mean_ber(true, feasible_plan(channels * 10 ** (snr_db / 20), policy()), policy())
        for snr_db in (100, 28)
    )
    assert overconfident < 2 * told + 2e-4 < ber(true, fixed(policy())) / 10


def test_more_subbands_follow_a_selective_channel_better():
    taps = rayleigh(4, 27, carriers=3) / np.sqrt(3)
    channels = np.fft.fft(taps, 24, axis=1)
    one, eight = (ber(channels, policy(subbands=count), 100) for count in (1, 8))
    assert eight < one / 2
    assert one < ber(channels, fixed(policy()), 100)


def test_subbands_that_share_the_search_of_a_flat_channel_lose_nothing():
    # Each user has its own delay, so the best phases differ from subband to subband.
    delays = np.exp(2j * np.pi * np.outer(np.arange(16) // 2, [0, 0.3, 0.1]))[..., None, None]
    narrow = rayleigh(12, 25)
    wide, asked = narrow * delays, policy(subbands=8)
    shared, alone = (measure(each, feasible_plan(each, asked), asked) for each in (wide, narrow))
    assert np.median(shared / alone) < 1.02


def test_the_best_order_is_about_as_good_as_trying_every_order():
    channels, best = rayleigh(20, 20), policy(order="best")
    found = measure(channels, feasible_plan(channels, best), best)
    each = [channels[:, :, list(order)] for order in permutations(range(3))]
    least = np.min([measure(c, feasible_plan(c, policy()), best) for c in each], axis=0)
    assert np.mean(np.log(found / least)) < 0
    assert found.mean() < 1.2 * least.mean()


def test_the_best_order_wins_on_a_pattern_too_large_to_try_in_full():
    channels, listed = rayleigh(8, 14, **PAPER), policy(3, 5, detector="sic")
    assert ber(channels, replace(listed, order="best")) < ber(channels, listed) / 5


def test_the_best_order_steers_each_beam_to_a_user_on_it_and_keeps_the_modulations():
    channels, asked = (
        rayleigh(6, 35),
        policy(order="best", bits_per_symbol=(2, 4, 2), detector="mmse-sic"),
    )
    plan = feasible_plan(channels, asked)
    for i, (owners, selected) in enumerate(zip(plan.owners, plan.selected, strict=True)):
        assert all(
            user in owners[row > 0] for user, row in zip(selected, asked.pattern, strict=True)
        )
        effective = channels[i, 0, selected, 0] @ plan.beams[i, 0]
        assert np.abs(effective - np.diag(np.diag(effective))).max() < 1e-6
        parts = {name: part[i : i + 1] for name, part in vars(plan).items() if part is not None}
        one = replace(plan, **parts)
        assert mean_ber(channels[i : i + 1], one, asked) < 2e-3


def test_assignments_that_only_rename_the_beams_count_once():
    assert len(all_assignments(((1, 1, 0), (1, 0, 1)), "shared")[0]) == 3 * 2 * 1 * 3 // 2
    assert len(all_assignments(((1, 0, 0), (0, 1, 0), (0, 0, 1)), "shared")[0]) == 1


@pytest.mark.parametrize(
    ("asked", "remedy"),
    [
        (policy(bits_per_symbol=(8, 8, 8)), "mmse-sic"),
        (policy(3, 5, bits_per_symbol=(4,) * 5), "mmse-sic"),
        (policy(4, 15, order="best", detector="sic"), '"gain" or "listed"'),
        (policy(12, 12, "oma", order="best"), '"gain" or "listed"'),
        (policy(5, 31, detector="sic"), "fewer users"),
    ],
)
def test_a_problem_that_is_too_large_is_refused_with_the_remedy(asked, remedy):
    with pytest.raises(InputError, match=remedy):
        check_min_ber(asked)


def test_the_papers_largest_pattern_is_taken_on():
    assert check_min_ber(policy(3, 7, order="best")) == []


def test_a_channel_with_nan_is_refused():
    with pytest.raises(InputError, match="NaN"):
        feasible_plan(rayleigh(1, 20) * np.nan, policy())
