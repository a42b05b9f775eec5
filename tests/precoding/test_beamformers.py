import numpy as np
import pytest

from baseband.errors import InputError
from baseband.experiments.ber.sweep import ber_sweep
from baseband.precoding.beamformers import BEAMFORMERS, unit_beams, zf_beams
from baseband.precoding.pattern import pattern_matrix
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.loading import load_scenario
from tests.helpers import policy_for
from tests.reference import gaussian

G = gaussian(np.random.default_rng(0), 6, 3, 2, 8)


def beams(name, channels=G):
    return unit_beams(BEAMFORMERS[name].form(channels))


def test_rzf_is_the_regularised_inverse():
    rows = G[0].reshape(6, 8)
    inverse = rows.conj().T @ np.linalg.inv(rows @ rows.conj().T + 6 * np.eye(6))
    expected = inverse.reshape(8, 3, 2).sum(axis=2)
    np.testing.assert_allclose(beams("rzf")[0], expected / np.linalg.norm(expected, axis=0))


def test_rzf_lies_between_mrt_and_zero_forcing():
    single = G[:, :, :1]
    np.testing.assert_allclose(beams("rzf", 1e4 * G), zf_beams(G), atol=1e-6)
    np.testing.assert_allclose(beams("rzf", 1e-4 * single), beams("mrt", single), atol=1e-6)


def test_mrt_reaches_the_largest_singular_value():
    gains = np.linalg.norm(np.einsum("bnrt,btn->bnr", G, beams("mrt")), axis=-1)
    np.testing.assert_allclose(gains, np.linalg.svd(G)[1][..., 0])


def test_eigen_zf_nulls_the_best_directions_with_a_port_for_each_beam():
    channels = gaussian(np.random.default_rng(1), 6, 3, 4, 3)
    best = np.linalg.svd(channels)[0][..., 0]
    through = abs(
        np.einsum("bnr,bnrt,btm->bnm", best.conj(), channels, beams("eigen-zf", channels))
    )
    assert ((through > 1e-9) == np.eye(3)).all()
    np.testing.assert_allclose(beams("eigen-zf", G[:, :, :1]), zf_beams(G[:, :, :1]))


@pytest.mark.parametrize("name", BEAMFORMERS)
def test_neighbouring_subcarriers_get_neighbouring_beams(name):
    nudged = G + 1e-4 * gaussian(np.random.default_rng(2), *G.shape)
    assert abs(beams(name, nudged) - beams(name)).max() < 1e-2


@pytest.mark.parametrize(("name", "sent"), [("zf", 5), ("rzf", 9), ("mrt", 9), ("eigen-zf", 9)])
def test_nulls_are_read_from_the_effective_channel(name, sent):
    policy = policy_for(pattern_matrix(3, 5), streams="independent", beamformer=name)
    channels = gaussian(np.random.default_rng(3), 2, 1, 5, 2, 8)
    assert np.count_nonzero(feasible_plan(channels, policy).weights[0]) == sent


def test_only_zero_forcing_needs_a_port_for_every_receive_antenna():
    small = {"array.tx_antennas": 3}
    with pytest.raises(InputError, match="eigen-zf"):
        load_scenario("paper-3x5", small)
    assert load_scenario("paper-3x5", small | {"pattern.beamformer": "eigen-zf"})
    with pytest.raises(InputError, match="each of 3 beams"):
        load_scenario("paper-3x5", {"array.tx_antennas": 2, "pattern.beamformer": "eigen-zf"})


@pytest.mark.parametrize("order", ["listed", "best"])
def test_min_ber_designs_for_the_beams_that_it_is_given(order):
    def mean_ber(power, order):
        keys = {"pattern.beamformer": "mrt", "pattern.power": power, "pattern.order": order}
        scenario = load_scenario("pluto-2x3", keys | {"channel.block": 100})
        (point,) = ber_sweep(scenario, 28, vectors=4000, workers=1).points
        return np.mean([user.ber for user in point.users])

    assert mean_ber("min-ber", order) < mean_ber("fixed-ratio", "listed") / 5
