"""The link's time: old CSI against Jakes's formula, and the symbol level against the waveform."""

import numpy as np
import pytest
from scipy.special import j0

from baseband import ber_sweep, compare_schemes, load_scenario, run_link
from baseband.analysis.theory import Fading, sic_ber
from baseband.link.bench import BACKENDS
from baseband.link.symbol_level.link import SymbolLink
from baseband.link.symbol_level.trials import TrialLink
from baseband.scenario.plugins import load_plugins
from examples.own_backend import Cable

RATE_HZ = 1.92e6
SHORT_FRAMES = {
    "waveform.fft_size": 64,
    "waveform.cyclic_prefix": 16,
    "waveform.symbols": 2,
    "waveform.sounding_interval": 1,
    "radio.sample_rate_hz": RATE_HZ,
}
OLD_CSI = {"channel.doppler_hz": 0.5, "link.feedback_delay_s": 0.15, "link.csi": "perfect"}
# Two symbols of gap and the sync word; then 5 of preamble, the body, and one of reference.
OVERHEAD_SAMPLES = 2 * 80 + 5 * 32 + 6 * 80
SOUNDING_SAMPLES = OVERHEAD_SAMPLES + 16 * 80


def zero_forcing(tx, users, keys):
    array = {"tx_antennas": tx, "rx_antennas": 1, "beams": users, "users": users}
    return load_scenario({"array": array, "pattern": {"scheme": "oma"}}, SHORT_FRAMES | keys)


def first_user(scenario, snr_db, **options):
    return ber_sweep(scenario, snr_db, workers=1, **options).points[0].users[0]


def jakes(doppler_hz, age_s):
    return j0(2 * np.pi * doppler_hz * age_s)


def test_the_emulator_is_told_each_frames_start_however_many_bursts_it_takes():
    starts_s = []

    def backend(scenario):
        made = BACKENDS["emulator"](scenario)
        start_at = made.start_at
        made.start_at = lambda time_s: (starts_s.append(time_s), start_at(time_s))
        return made

    keys = {"waveform.sounding_interval": 2, "impairments.stale_bursts": 2, "link.csi": "estimated"}
    result = run_link(zero_forcing(1, 1, OLD_CSI | keys | {"radio.backend": backend}), frames=4)
    first_s, frame_s = 0.15 + SOUNDING_SAMPLES / RATE_HZ, (OVERHEAD_SAMPLES + 4 * 80) / RATE_HZ
    assert starts_s == pytest.approx([0, first_s, first_s + frame_s] * 2)
    # From the middle of the 16 training symbols to the middle of the two frames.
    assert result.sounding_age_s == pytest.approx(0.15 + 9 * 80 / RATE_HZ + frame_s, abs=1e-6)


def test_on_the_waveform_zero_forcing_leaks_by_jakes_formula_and_the_warning_says_why():
    result = run_link(zero_forcing(2, 2, OLD_CSI), frames=50)
    # Each user's figure is a ratio of two means of 50 exponential variables, and so has a deviation
    # of 0.87 dB. The mean of the two has 0.61 dB.
    leakage_db = np.mean([user.leakage_db for user in result.users])
    assert leakage_db == pytest.approx(10 * np.log10(1 - jakes(0.5, 0.15) ** 2), abs=1.9)
    assert sum("the CSI is old" in each for each in result.warnings) == 2


@pytest.mark.parametrize(("doppler_hz", "leakage_db"), [(0.1, -23.5), (0.5, -9.7), (1, -4.2)])
def test_at_symbol_level_zero_forcing_leaks_by_jakes_formula(doppler_hz, leakage_db):
    link = SymbolLink(zero_forcing(2, 2, OLD_CSI | {"channel.doppler_hz": doppler_hz}))
    rng = np.random.default_rng(1)
    drops = link.on_one_carrier(rng, 4000)
    beams = np.linalg.inv(drops.sounded[:, 0, :, 0])
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    later = link.in_frames(drops, link.random_places(rng, 4000)).true[:, 0, 0, :, 0]
    leaked = np.mean(abs(later @ beams)[:, [0, 1], [1, 0]] ** 2)
    assert 10 * np.log10(leaked) == pytest.approx(leakage_db, abs=0.3)


def test_a_plugins_trials_move_each_by_its_own_numbers():
    def rayleigh(rng, users, rx, tx):
        return rng.standard_normal((users, rx, tx, 2)) @ [1, 1j] / 2**0.5

    keys = OLD_CSI | {"channel.model": rayleigh, "link.csi": "estimated", "channel.snr_db": 60}
    link = TrialLink(load_plugins(zero_forcing(2, 2, keys)))
    trials = link.draw(np.random.default_rng(1), 100, user=0)
    leaked = np.mean(abs(trials.channel[:, 0, 1]) ** 2)  # the mean of 100 exponential variables
    assert leaked == pytest.approx(1 - jakes(0.5, 0.15) ** 2, rel=0.35)
    assert link.sent(trials[7:8], 0).lag == pytest.approx(trials.lag[7:8], abs=1e-6)


@pytest.mark.parametrize(
    ("method", "model", "vectors"),
    [
        ("counting", "rayleigh", 130_000),
        ("counting", "tdl-a", 65_000),
        ("importance", "rayleigh", 16_384),
    ],
)
def test_a_matched_beam_has_the_ber_of_its_age_over_all_frames_of_a_sounding(
    method, model, vectors
):
    """The beam keeps its second order of diversity with the probability ρ²."""
    keys = {"channel.doppler_hz": 20, "link.feedback_delay_s": 2e-3, "channel.model": model}
    keys |= {"waveform.sounding_interval": 16, "channel.block": 16, "link.csi": "perfect"}
    user = first_user(zero_forcing(2, 1, keys), 10, method=method, vectors=vectors)
    # After the sounding's last 9 symbols and the delay, each frame's payload is near its end.
    ages_s = 2e-3 + (9 * 80 + (OVERHEAD_SAMPLES + 4 * 80) * np.arange(1, 17) - 2 * 80) / RATE_HZ
    kept = np.mean(jakes(20, ages_s) ** 2)
    exact = sic_ber([1], [2], 0, 10, Fading((1 - kept, kept)))
    assert user.ber_low < exact < user.ber_high < 1.5 * exact
    assert user.theory_ber is None


def test_a_coded_link_loses_the_codewords_that_its_old_beam_cannot_carry():
    """With ρ = 0 the beam is random, so two antennas do no better than one."""
    keys = {"link.code": "ldpc", "link.csi": "perfect", "waveform.symbols": 4}
    old = {"channel.doppler_hz": 2.405 / (2 * np.pi), "link.feedback_delay_s": 1}
    one, aged, fresh = (
        first_user(zero_forcing(tx, 1, keys | more), 7, vectors=60_000)
        for tx, more in ((1, {}), (2, old), (2, {}))
    )
    assert fresh.bler_high < aged.bler_low < one.bler < aged.bler_high


@pytest.mark.parametrize(
    "keys",
    [{"channel.doppler_hz": 100}, {"channel.doppler_hz": 250, "waveform.pilot_interval": 8}],
    ids=["held", "interpolated"],
)
def test_a_receivers_estimate_lags_alike_at_both_levels(keys):
    keys = keys | {"channel.model": "multipath", "channel.delay_spread_s": 1e-6}
    keys |= {"link.modulation": "64qam", "waveform.symbols": 24}
    scenario = zero_forcing(1, 1, keys)
    symbol = first_user(load_scenario(scenario, {"channel.block": 16}), 30, vectors=50_000)
    waveform = first_user(scenario, 30, level="waveform", vectors=20 * 24 * 48)
    # The waveform's pilots are also noisier in multipath, which the factor allows for.
    assert waveform.ber_low / 1.5 < symbol.ber < waveform.ber_high


def test_subcarriers_interfere_at_symbol_level_and_a_fast_channel_is_warned_of():
    """Jakes's spectrum puts (π f_D T)² / 6 of the power on other subcarriers."""
    scenario = zero_forcing(1, 1, {"channel.doppler_hz": 1500, "link.csi": "perfect"})
    link, rng = SymbolLink(scenario), np.random.default_rng(1)
    change = link.in_frames(link.on_one_carrier(rng, 4000), link.random_places(rng, 4000)).change
    assert np.mean(abs(change) ** 2) / 12 == pytest.approx((np.pi * 1500 / 30e3) ** 2 / 6, rel=0.07)
    result = ber_sweep(load_scenario(scenario, {"channel.block": 16}), 80, vectors=10**5, workers=1)
    # In Rayleigh fading, QPSK has a BER of 1 / (2 SINR).
    assert result.points[0].users[0].ber == pytest.approx((np.pi / 20) ** 2 / 12, rel=0.35)
    assert any("symbol level is optimistic" in each for each in result.warnings)


def test_the_delay_is_not_air_time():
    keys = {"link.code": "ldpc", "waveform.symbols": 8, "channel.doppler_hz": 0.01}
    at_once, late = (
        run_link(zero_forcing(1, 1, keys | {"link.feedback_delay_s": delay_s}), frames=1).users[0]
        for delay_s in (0, 0.5)
    )
    assert late.goodput_bps == at_once.goodput_bps > 0


def test_old_csi_takes_away_the_gain_of_shared_beams_in_a_comparison():
    keys = {"adaptive.scheme": "sdma", "channel.doppler_hz": 1, "waveform.symbols": 16}
    scenario = zero_forcing(4, 3, keys | {"link.csi": "perfect"})
    grid = {"link.feedback_delay_s": [0, 0.3]}
    result = compare_schemes(scenario, 25, grid=grid, schemes="tdma,sdma", frames=20, workers=1)
    fresh, old = result.differences
    assert fresh.goodput_bps_low > old.goodput_bps_high and old.goodput_bps_low < 0
    assert result.points[0].capacity_bps == result.points[-1].capacity_bps


def test_a_backend_in_real_time_waits_for_the_delay():
    keys = {"radio.backend": Cable, "link.feedback_delay_s": 0.2}
    result = run_link(zero_forcing(1, 1, keys), frames=1)
    assert result.sounding_age_s >= 0.2
    assert any("a wait in real time" in each for each in result.warnings)
