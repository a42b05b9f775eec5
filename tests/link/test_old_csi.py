"""An adaptive link whose soundings are noisy or old."""

import numpy as np
import pytest
from scipy import stats

import baseband as bb
from baseband.coding.mcs import best_mcs
from baseband.link.adaptation import AdaptiveTransmitter, History
from baseband.link.csi_age import CsiAge, MeanPower, Reports, lost_shares
from baseband.link.forecast import Belief, Forecast, sic_sinrs
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.adaptive.schemes import measured
from baseband.precoding.plan import TransmitPlan, at_unit_power, precoder_of
from baseband.scenario.plugins import load_plugins
from tests.reference import gaussian


def forecast_of(belief, outage=0.05, seed=1):
    return Forecast(belief, np.ones(len(belief.factors)), outage, np.random.default_rng(seed))


def beam_snr(forecast):
    return np.sum(abs(forecast.channels[0, 0]) ** 2)


def test_the_draws_have_the_optimiser_s_receiver():
    rng = np.random.default_rng(1)
    channels, decoded = 5 * gaussian(rng, 2, 1, 3, 6), np.array([1, 0, 1, 1, 0], bool)
    beams, weights = gaussian(rng, 1, 2, 6, 5), np.eye(5)[None, None]
    plan = at_unit_power(TransmitPlan(beams, weights, np.zeros((1, 5)), decoded[None, :, None]))
    _, sinrs = measured(plan, Objective(channels / 2, np.zeros(1), np.ones(1)))
    responses = channels[:, 0] @ precoder_of(plan)
    assert sic_sinrs(responses, decoded, 4.0) == pytest.approx(sinrs[:, 0, decoded])


def test_a_user_without_a_sounding_has_no_power_that_could_enter_its_mean():
    sounded = np.array([2, 0], complex).reshape(1, 2, 1, 1)
    assert Belief.at_sounding(sounded, np.zeros(2)).powers.tolist() == [4, 0]


def test_a_sounding_s_noise_is_not_counted_as_beam_gain():
    rng = np.random.default_rng(1)
    true = gaussian(rng, 1, 1, 1, 4096)
    sounded = true + gaussian(rng, *true.shape)
    gain = abs(np.vdot(sounded, true)) ** 2 / np.sum(abs(sounded) ** 2)
    assert np.sum(abs(sounded) ** 2) / gain == pytest.approx(4, rel=0.1)
    forecast = forecast_of(Belief.at_sounding(sounded, np.ones(1)), outage=0.5)
    assert beam_snr(forecast) == pytest.approx(gain, rel=0.1)


@pytest.mark.parametrize("lost", [0.01, 0.3, 1.0])
def test_a_beam_keeps_the_snr_that_rice_s_distribution_gives(lost):
    sounded, power = np.full((1, 1, 1, 4), 10 + 0j), 80.0
    belief = Belief.at_sounding(sounded, np.zeros(1)).aged(np.array([lost]), np.array([power]))
    half = lost * power / 2
    snr = stats.ncx2(2, (1 - lost) * 400 / half + 1e-9, scale=half)
    outages = [snr.cdf(beam_snr(forecast_of(belief, seed=seed))) for seed in range(100)]
    # Each is the 6th lowest of 120 uniform numbers, whose deviation is 0.02.
    assert np.mean(outages) == pytest.approx(0.05, abs=0.006)


def test_fades_across_the_band_average_out():
    """With useless CSI, a flat channel keeps -ln(0.95) of its power, and a rich one far more."""
    rng = np.random.default_rng(1)
    kept = {}
    for carriers in (1, 8):
        belief = Belief.at_sounding(gaussian(rng, carriers, 1, 1, 64), np.zeros(1))
        useless = belief.aged(np.ones(1), np.array([1e4]))
        channels = [forecast_of(useless, seed=seed).channels for seed in range(20)]
        kept[carriers] = np.log(np.sum(np.abs(channels) ** 2, axis=-1) / 1e4).mean()
    eight_fades = np.log(rng.exponential(size=(10_000, 8))).mean(axis=1)
    assert kept[1] == pytest.approx(np.log(-np.log(0.95)), abs=0.3)
    assert kept[8] == pytest.approx(np.quantile(eight_fades, 0.05), abs=0.15)


def test_an_isolated_cluster_leaks_nothing_however_old_its_csi():
    sounded = 30 * np.eye(2).repeat(2, axis=1).reshape(1, 2, 1, 4) + 0j
    belief = Belief.at_sounding(sounded, np.zeros(2), clusters=2)
    forecast = forecast_of(belief.aged(np.ones(2), belief.powers))
    beams, decoders = np.eye(4)[None, None, :, ::2], np.eye(2, dtype=bool)[None]
    plan = at_unit_power(TransmitPlan(beams, np.eye(2)[None, None], np.array([[0, 1]]), decoders))
    sinrs = forecast.outage_sinrs(plan, np.eye(2)[None], np.ones(2))[0].diagonal()
    # With equal leakage the SINR would be 0.05. The quantile of 120 draws varies by 40%.
    assert (sinrs > 0.3 * -np.log(0.95) * 900 / 2).all()


def test_a_margin_protects_a_layer_that_the_next_layer_limits():
    belief = Belief.at_sounding(np.full((1, 1, 1, 1), 100 + 0j), np.zeros(1))
    weights, decoders = np.sqrt([[[[0.75, 0.25]]]]), np.ones((1, 2, 1), bool)
    plan = TransmitPlan(np.ones((1, 1, 1, 1)), weights, np.zeros((1, 2)), decoders)
    forecast = Forecast(belief, np.array([4.0]), 0.05, np.random.default_rng(1))
    sinrs = forecast.outage_sinrs(plan, np.ones((1, 1, 2)), np.ones(1))
    assert sinrs[0, 0] == pytest.approx([3 / 10**0.05, 2500 / 4], rel=0.01)


def learnt(losts, tx, beams, taps=1):
    """The age after each sounding, for a receiver with its own gain, phase and delay."""
    rng, age, found = np.random.default_rng(1), CsiAge(), []
    response = np.exp(-0.5j * np.outer(range(8), range(taps))) * np.sqrt(300 / taps)
    for lost in losts:
        sounded, new = np.tensordot(response, gaussian(rng, taps, 2, 1, 1, tx), 1).swapaxes(0, 1)
        true = np.sqrt(1 - lost) * sounded + np.sqrt(lost) * new
        # The first beam is aimed at the user, and the others are its nulls.
        aimed = np.linalg.qr(sounded[:, 0].conj().mT, "complete")[0][..., :beams]
        gain = 10 ** (rng.normal(-2, 0.3) / 20)
        own = gain * np.exp(1j * (rng.uniform(0, 7) + rng.normal() * np.arange(8)))
        estimate = own[:, None, None] * true[:, 0] @ aimed + 0.2 * gaussian(rng, 8, 1, beams)
        reports = Reports(Belief.at_sounding(sounded, np.zeros(1)), 0, aimed)
        reports.add(estimate[None], np.full(beams, 0.04))
        age = age.after(reports, 300.0, rng)
        found.extend(lost_shares([age]))
    return np.array(found)


@pytest.mark.parametrize(
    ("lost", "tx", "beams", "taps"),
    [(0.003, 2, 2, 1), (0.3, 8, 4, 4), (0.2, 1, 1, 1), (0.5, 1, 1, 4), (0.8, 32, 1, 1)],
)
def test_an_age_is_learnt_when_motion_starts_and_forgotten_when_it_stops(lost, tx, beams, taps):
    found = learnt([0] * 10 + [lost] * 40 + [0] * 20, tx, beams, taps)
    assert not found[:10].any() and not found[-5:].any()
    # 30 reports of one degree of freedom leave a deviation of 26%, and the steps are 1.5 dB.
    assert np.median(found[30:50]) == pytest.approx(lost, rel=0.5)


def test_a_user_who_has_not_reported_is_taken_to_be_like_the_others():
    others = [-8.0] * (len(CsiAge().gains) - 1)
    useless, still = CsiAge(log_likelihoods=[*others, 0]), CsiAge(log_likelihoods=[0, *others])
    assert lost_shares([None, None]).tolist() == [0, 0]
    assert lost_shares([useless, None]).tolist() == [1, 1]
    assert lost_shares([useless, still, useless]).tolist() == [1, 0, 1]


@pytest.mark.parametrize(("entries", "shadowing_db"), [(1, 0), (16, 10)])
def test_the_mean_power_follows_path_loss_and_not_fading(entries, shadowing_db):
    rng, running, errors_db = np.random.default_rng(1), MeanPower(), []
    for _ in range(300):
        mean = 10 ** rng.normal(2, shadowing_db / 10)
        power = mean * rng.gamma(entries) / entries
        running = running.after(power)
        errors_db.append(10 * np.log10(running.given(power, entries) / mean))
    # One entry alone would be 6.1 dB off, and the running mean 10 dB with shadowing.
    assert np.sqrt(np.mean(np.square(errors_db[50:]))) < 2


def on_old_csi(scheme, losts):
    """The bits and the BLER of each sounding. A codeword fails if its channel carries less."""
    array = {"tx_antennas": 2, "rx_antennas": 1, "users": 2}
    keys = {"adaptive.scheme": scheme, "adaptive.goal": "sum"}
    transmitter = AdaptiveTransmitter(load_plugins(bb.load_scenario({"array": array}, keys)))
    rng, bits, blers = np.random.default_rng(1), [], []
    for lost in losts:
        sounded, new = 30 * gaussian(rng, 2, 1, 2, 1, 2)
        true = np.sqrt(1 - lost) * sounded + np.sqrt(lost) * new
        plan = transmitter.plan(sounded, np.zeros(2))
        _, sinrs = measured(plan, Objective(true, np.zeros(2), np.ones(2)))
        rates, passed = plan.bits_per_symbol[0] * plan.code_rates[0], []
        decoding = np.ones(2, bool)
        for stream, owner in enumerate(plan.owners[0]):
            for user in np.flatnonzero(plan.decoders[0, stream]):
                most = best_mcs(sinrs[:, [user], stream], 1024)
                decoding[user] &= bool(most) and rates[stream] <= most[1] * most[2]
            passed.append(decoding[owner])
            transmitter.acknowledge(owner, 1, float(passed[-1]), 0)
        for user in set(plan.owners[0]):
            transmitter.report(user, true[None, :, user] @ plan.beams, np.zeros(1))
        bits.append(rates @ passed)
        blers.append(1 - np.mean(passed))
    return np.array(bits), np.array(blers), transmitter


def test_rate_splitting_stays_ahead_of_tdma_on_old_csi_and_carries_open_loop_rates_on_useless():
    losts = [0.01] * 40 + [1.0] * 50
    tdma, _, _ = on_old_csi("tdma", losts[:40])
    bits, blers, transmitter = on_old_csi("rsma", losts)
    assert bits[10:40].mean() > tdma[10:].mean()
    assert blers[10:40].mean() < 0.15 and blers[50:].mean() < 0.15
    # Without CSI, a Rayleigh channel keeps 5.1% of its power in 95% of the soundings.
    open_loop = best_mcs(np.array([[900 * 0.051]]), 1024).data_bits / 1024 * 0.95
    assert bits[50:].mean() == pytest.approx(open_loop, rel=0.2)
    assert "old-csi" in [each.code for each in transmitter.warnings()]


def test_a_plug_in_s_errors_include_the_age():
    seen = []

    def scheme(channels, weights, context):
        seen.append(context.errors)
        return context.plans("sdma")

    on_old_csi(scheme, [0.001] * 25)
    assert not seen[0].any()
    assert np.mean(seen[10:]) == pytest.approx(-np.log(0.05) * 0.001 * 900, rel=0.5)


def test_a_checkpoint_with_two_margins_for_each_user_keeps_the_one_last_used():
    margins = {"db": [[1, 2], [3, 4]], "streak": [[0, -1], [2, 0]], "idle": [[5, 0], [0, 7]]}
    history = History.model_validate({"soundings": 9, "margins": margins, "bits": [10, 20]})
    assert history.margins.model_dump() == {"db": [3, 2], "streak": [2, -1], "idle": [0, 0]}
    assert History.model_validate_json(history.model_dump_json()) == history
