"""The whole symbol-level chain, against closed forms and an independent implementation."""

import numpy as np
import pytest

from baseband.analysis.theory import sic_ber
from baseband.experiments.ber.counters import UncodedCounter
from baseband.experiments.ber.sweep import ber_sweep
from baseband.link.symbol_level.link import PILOTS
from baseband.scenario.loading import load_scenario


def link(tx=1, rx=1, beams=1, users=1, scheme="pnoma", **changes):
    tables = {
        "array": {"tx_antennas": tx, "rx_antennas": rx, "beams": beams, "users": users},
        "pattern": {"scheme": scheme},
        "link": {"csi": "perfect"},
        "channel": {"block": 64},
    }
    return load_scenario(tables, {key.replace("__", "."): value for key, value in changes.items()})


def measure(scenario, snr_db, vectors=600_000):
    return ber_sweep(scenario, snr_db, vectors=vectors, workers=1).points[0].users


def assert_near(user, expected, slack=0.0):
    """Within twice the 95% interval, which is about four standard deviations."""
    assert user.errors > 100
    assert abs(user.ber - expected) < user.ber_high - user.ber_low + slack


@pytest.mark.parametrize(
    ("name", "width"), [("qpsk", 2), ("16qam", 4), ("64qam", 6), ("256qam", 8)]
)
def test_qam_in_awgn(name, width):
    snr_db = 3 * width + 3
    (user,) = measure(link(channel__model="awgn", link__modulation=name), snr_db)
    assert_near(user, sic_ber([1], [width], 0, 10 ** (snr_db / 10)))


@pytest.mark.parametrize("model", ["rayleigh", "multipath"])
def test_qpsk_in_rayleigh(model):
    (user,) = measure(link(channel__model=model), 10)
    assert_near(user, (1 - np.sqrt(5 / 6)) / 2)


@pytest.mark.parametrize(("tx", "rx", "order"), [(2, 1, 1), (4, 1, 3), (5, 2, 2)])
def test_zero_forcing_leaves_the_spare_antennas_as_diversity(tx, rx, order):
    for user in measure(link(tx, rx, beams=2, users=2, scheme="oma"), 12):
        assert_near(user, sic_ber([0.5**0.5], [2], 0, 10**1.2, order))


@pytest.mark.parametrize("block", [1, 3, 20])
@pytest.mark.parametrize("modulation", ["bpsk", "16qam"])
def test_short_blocks(block, modulation):
    scenario = link(5, 2, 2, 4, channel__block=block, link__modulation=modulation, pattern__mu=0.04)
    for user in measure(scenario, 8, 15_000 * block)[:2]:
        assert_near(user, user.theory_ber)


@pytest.mark.parametrize("detector", ["sic", "mmse-sic", "ml"])
@pytest.mark.parametrize(("model", "diversity"), [("awgn", 0), ("rayleigh", 1)])
def test_two_user_noma_with_wrong_cancellations(detector, model, diversity):
    users = measure(link(users=2, channel__model=model, link__detector=detector), 12)
    for stream, user in enumerate(users):
        assert_near(user, sic_ber([0.8**0.5, 0.2**0.5], [2, 2], stream, 10**1.2, diversity))


@pytest.mark.parametrize(
    ("scenario", "known"),
    [
        (
            link(3, 2, users=3, link__modulation=["qpsk", "16qam", "qpsk"], pattern__mu=0.1),
            [1, 2, 3],
        ),
        (link(users=3, pattern__mu=0.6), [1, 2, 3]),
        (link(users=3, pattern__mu=0.6, link__detector="ml"), []),
        (link(3, 1, 2, 4), [1, 2]),
        (link(3, 1, 2, 3, "pdma"), []),
        (link(3, 1, 2, 3, "pdma", pattern__streams="independent"), [2]),
        (link(2, 1, 2, 3, "pdma", channel__model="awgn"), [1, 2]),
        (link(users=2, pattern__order="gain"), []),
    ],
)
def test_theory_is_offered_only_where_it_holds(scenario, known):
    users = [user for user in measure(scenario, 10, 300_000) if user.theory_ber is not None]
    assert {user.user for user in users} >= set(known)
    assert bool(users) == bool(known)
    for user in users:
        assert_near(user, user.theory_ber)


# From a separate, literal numpy implementation, on 20,000 channels.
REFERENCE = [
    ("paper-3x5", 25, "sic", [1.0e-4, 2.9e-4, 3.1e-4, 1.1e-1, 5.0e-2]),
    ("paper-3x5", 25, "mmse-sic", [1.0e-4, 2.9e-4, 3.1e-4, 5.4e-3, 6.0e-3]),
    ("paper-3x5", 25, "ml", [1.0e-4, 2.9e-4, 3.1e-4, 2.2e-3, 2.5e-3]),
    ("pluto-2x3", 30, "sic", [2.8e-3, 7.4e-3, 4.0e-1]),
    ("pluto-2x3", 30, "mmse-sic", [2.8e-3, 7.4e-3, 1.8e-1]),
    ("pluto-2x3", 30, "ml", [2.8e-3, 7.4e-3, 2.7e-2]),
]


@pytest.mark.parametrize(("preset", "snr_db", "detector", "bers"), REFERENCE)
def test_the_reference_table(preset, snr_db, detector, bers):
    changes = {
        "link.detector": detector, "link.csi": "perfect", "channel.block": 64,
        "channel.model": "rayleigh", "pattern.power": "fixed-ratio", "pattern.order": "listed",
    }  # fmt: skip
    users = measure(load_scenario(preset, changes), snr_db, 64 * 12_000)
    for user, ber in zip(users, bers, strict=True):
        assert_near(user, ber, slack=0.05 * 10 ** np.floor(np.log10(ber)))  # it has two digits


def test_estimated_csi_costs_what_its_pilots_predict():
    """In Rayleigh fading, a noisy estimate acts on QPSK as a lower SNR."""
    snr, error = 1.0, 1 / PILOTS
    effective = 1 / (1 + error) / (error / (1 + error) + 1 / snr)
    (user,) = measure(link(link__csi="estimated", channel__block=16), 0, 16 * 60_000)
    assert_near(user, sic_ber([1], [2], 0, effective, 1))
    assert user.ber_low > user.theory_ber


def test_users_keep_their_modulation_when_they_change_columns():
    scenario = link(
        users=2, pattern__order="gain", pattern__mu=0.02, link__modulation=["qpsk", "16qam"]
    )
    users = measure(scenario, 90, 6400)
    assert [(user.bits, user.errors) for user in users] == [(12_800, 0), (25_600, 0)]


def test_a_channel_with_taps_is_seen_on_its_subcarriers(tmp_path):
    np.save(tmp_path / "echo.npy", np.array([0.8, 0.6 + 0j]).reshape(1, 1, 1, 1, 2))
    (user,) = measure(link(channel__model="file", channel__path=tmp_path / "echo.npy"), 10)
    carriers = np.r_[-52:0, 1:53]
    gains = abs(0.8 + 0.6 * np.exp(-2j * np.pi * carriers / 128)) ** 2
    assert_near(user, np.mean([sic_ber([1], [2], 0, 10 * gain) for gain in gains]), slack=0.002)


@pytest.mark.parametrize("csi", ["perfect", "estimated"])
def test_counts_do_not_depend_on_how_the_blocks_are_cut(csi):
    level = UncodedCounter(load_scenario("paper-3x5", {"link.csi": csi, "channel.snr_db": 15}))
    cut = level.run_blocks * level.block_vectors
    whole = level.count(0, cut + 2500)
    assert level.count(0, cut).plus(level.count(level.run_blocks, 2500)) == whole
    assert (whole.blocks, whole.users[0].counts.bits) == (level.run_blocks + 3, 2 * (cut + 2500))
