"""Figures that could look right and be wrong, each against its true value."""

import re
from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import norm

import baseband as bb
import hw
from baseband.detection.detect import DETECTORS
from baseband.experiments.ber import counters, curve_point
from baseband.precoding.transmitter import POWER_POLICIES

ONE_USER = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}


def sweep(source, keys, snr_db, **options):
    return bb.ber_sweep(bb.load_scenario(source, keys), snr_db, **{"workers": 1} | options)


@pytest.mark.parametrize("streams", ["shared", "independent"])
@pytest.mark.parametrize("power", sorted(POWER_POLICIES.keys() - {"shares"}))
@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("preset", ["paper-3x5", "pluto-2x3"])
def test_with_estimated_csi_errors_end_or_a_floor_is_warned_of(preset, detector, power, streams):
    keys = {"link.detector": detector, "pattern.power": power, "pattern.streams": streams}
    vectors = 300 if power == "min-ber" else 2000 if detector == "ml" else 20_000
    result = sweep(preset, keys | {"channel.block": 100}, 90, vectors=vectors)
    errors = sum(user.errors for user in result.points[0].users)
    warned = any("error floor" in warning for warning in result.warnings)
    # Whether sum-rate serves the user who has the floor depends on the channel.
    assert (errors > 0) == warned or (warned and power == "sum-rate")


@pytest.mark.parametrize("beamformer", ["rzf", "mrt", "eigen-zf"])
@pytest.mark.parametrize("streams", ["shared", "independent"])
@pytest.mark.parametrize("preset", ["adrv9009-4x2x3", "pluto-2x3"])
def test_no_beamformer_has_a_floor_in_silence(preset, streams, beamformer):
    keys = {"pattern.beamformer": beamformer, "pattern.streams": streams, "channel.block": 100}
    keys |= {"pattern.power": "fixed-ratio", "link.detector": "mmse-sic"}
    result = sweep(preset, keys, 90, vectors=20_000)
    errors = sum(user.errors for user in result.points[0].users)
    assert not errors or any("error floor" in warning for warning in result.warnings)


@pytest.mark.parametrize("model", ["rayleigh", "multipath"])
def test_mmse_sic_has_no_floor_on_the_waveform(model):
    keys = {"link.detector": "mmse-sic", "channel.snr_db": 60, "channel.model": model}
    assert [user.errors for user in bb.run_link(bb.load_scenario({}, keys), frames=4).users] == [
        0
    ] * 5


@pytest.fixture
def drifting(tmp_path):
    """1,500 snapshots whose gain falls by 20 dB, and their exact BER at 10 dB."""
    gains = np.geomspace(100, 1, 1500)
    gains /= gains.mean()
    np.save(tmp_path / "h.npy", np.sqrt(gains).reshape(-1, 1, 1, 1))
    keys = {"channel.model": "file", "channel.path": tmp_path / "h.npy", "link.csi": "perfect"}
    return keys, gains


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"precision": 0.5}, 0.005),
        ({"errors": 10}, 0.005),
        ({"max_vectors": 100_000}, 0.02),
        ({"vectors": 2_200_000}, 0.005),
        ({"vectors": 1000}, 0.2),
    ],
)
def test_a_files_ber_is_the_mean_over_all_of_it(drifting, options, tolerance):
    keys, gains = drifting
    result = sweep(ONE_USER, keys, 10, **options)
    (point,), truth = result.points, norm.sf(np.sqrt(10 * gains)).mean()
    assert point.users[0].ber == pytest.approx(truth, rel=tolerance)
    assert point.users[0].ber_low < truth < point.users[0].ber_high
    assert point.channels == min(options.get("vectors", 1500), 1500)
    assert any(re.search("1500 (channels alone|snapshots)", text) for text in result.warnings)


def test_the_counts_of_a_file_do_not_follow_the_steps(drifting, monkeypatch):
    (short,) = sweep(ONE_USER, drifting[0], 10, precision=0.03).points
    monkeypatch.setattr(curve_point, "_STEP_SHARE", 4)
    (long,) = sweep(ONE_USER, drifting[0], 10, precision=0.03).points
    assert short.users == long.users and short.blocks % 1500 == 0


def test_a_few_blocks_or_drops_are_spread_over_the_file(drifting):
    keys, gains = drifting
    short = keys | {"waveform.symbols": 4, "waveform.sounding_interval": 1}
    (point,) = sweep(ONE_USER, short, 15, level="waveform", vectors=55 * 384).points
    assert point.users[0].ber == pytest.approx(norm.sf(np.sqrt(31.6 * gains)).mean(), rel=0.25)
    rate = bb.rate_study(bb.load_scenario(ONE_USER, keys | {"channel.snr_db": 10}), 100)
    assert rate.delivered_rate == pytest.approx(np.log2(1 + 10 * gains).mean(), rel=0.03)


def test_frames_that_were_not_found_do_not_beat_theory():
    keys = {"waveform.symbols": 2, "waveform.sounding_interval": 1}
    (point,) = sweep(ONE_USER, keys, 0, level="waveform", vectors=100 * 192).points
    (user,) = point.users
    assert user.ber < user.theory_ber < user.ber_with_lost < user.ber_high
    lost_bits = 384 * user.frames_lost
    assert user.ber_with_lost == pytest.approx(
        (user.errors + lost_bits / 2) / (user.bits + lost_bits), rel=0.03
    )


def test_the_first_interval_covers_the_ber_of_the_channels_that_were_drawn(monkeypatch):
    monkeypatch.setattr(counters, "_GROUP_VECTORS", 2**15)  # so that exactly 8 channels are drawn

    def remembered(rng, *shape):
        met.append(rng.normal(size=2) @ [1, 1j] / 2**0.5)
        return np.full(shape, met[-1])

    covered = 0
    for seed in range(100):
        met, keys = [], {"channel.model": remembered, "link.csi": "perfect", "seed": seed}
        (user,) = sweep(ONE_USER, keys | {"channel.block": 2**12}, 3, vectors=2**15).points[0].users
        truth = norm.sf(np.sqrt(10**0.3) * np.abs(met[-8:])).mean()
        covered += user.ber_met_low <= truth <= user.ber_met_high
        assert user.ber_low <= user.ber_met_low and user.ber_met_high < 1.2 * truth + 1e-4 < 1
    assert covered >= 93


@pytest.mark.parametrize("snrs", ["9:10.5:0.5", "18.5:20:0.5"])
def test_goodput_on_a_fixed_channel_never_falls_with_the_snr(snrs):
    scenario = bb.load_scenario(ONE_USER, {"channel.model": "awgn"})
    points = bb.compare_schemes(scenario, snrs, schemes="pattern", frames=60, workers=1).points
    assert all(b.goodput_bps_high >= a.goodput_bps for a, b in pairwise(points))


def test_oma_chooses_who_is_on_the_air_and_how_many():
    """Zero forcing to two users costs each the array's gain, and pays only at a high SNR."""
    scenario = bb.load_scenario(
        "pluto-2x3", {"pattern.power": "fixed-ratio", "waveform.symbols": 4}
    )
    points = bb.goodput_study(scenario, [-2, 30], drops=10, workers=1).points
    low, high = (sum(user.air_time for user in point.users) for point in points[::6])
    assert low < 1.4 and high > 1.8
    for oma, *superposed in (points[:6:2], points[6::2]):
        assert all(oma.goodput_bps > each.goodput_bps for each in superposed)


@pytest.mark.parametrize("csi", ["estimated", "perfect"])
def test_a_result_states_the_snr_of_an_emulator_that_was_built_by_hand(csi):
    def run(**options):
        backend = hw.Emulator(1, 1, channel=hw.ChannelSettings(model="awgn", snr_db=18), **options)
        return bb.run_link(bb.load_scenario(ONE_USER, {"link.csi": csi}), frames=4, backend=backend)

    result = run()
    stated = result.scenario.channel
    assert stated.model == "awgn" and result.users[0].snr_db == pytest.approx(
        stated.snr_db, abs=0.4
    )
    assert result.users[0].ber == pytest.approx(norm.sf(10 ** (stated.snr_db / 20)), rel=0.25)
    advised = run(reference_power=float(result.warnings[0].rpartition("=")[2]))
    assert advised.scenario.channel.snr_db == 18 and "reference_power" not in advised.warnings[0]
