"""Channels that move, against Jakes's model."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import j0

from baseband import load_scenario
from baseband.scenario.channel_warnings import doppler_warnings
from baseband.scenario.parts import model_of
from baseband.scenario.plugins import load_plugins
from hw import ChannelSettings, RadioSettings
from hw.channels.models import doppler_at
from hw.channels.settings import channel_model

FADING = ["rayleigh", "rician", "cell", "multipath", "tdl-a", "tdl-e", "cdl-b", "cdl-d"]


def model_for(shape=(2, 1, 2), clusters=1, **keys):
    return channel_model(ChannelSettings(**keys), shape, RadioSettings(), clusters)


def at_carrier(model, count, times_s):
    """``[times, drops, users, rx, tx]``."""
    drop = model.drop(np.random.default_rng(1), count)
    return drop.response([0.0], times_s)[:, :, 0].swapaxes(0, 1)


def with_plugin(function):
    array = {"tx_antennas": 4, "rx_antennas": 2, "beams": 2, "users": 2}
    keys = {"channel.model": function, "channel.doppler_hz": 1}
    return load_plugins(load_scenario({"array": array}, keys), ["channel.model"])


def white(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


@pytest.mark.parametrize("name", ["rayleigh", "multipath", "tdl-a"])
@pytest.mark.parametrize("start", [0, 0.1, 7.3])
def test_the_correlation_is_j0_at_short_and_long_lags(name, start):
    lags = np.array([0, 0.1, 0.38, 0.6, 1.1, 2.7, 4.1, 5.2, 10.3, 20.1, 300.1])
    channels = at_carrier(model_for(model=name, doppler_hz=67), 1000, (start + lags) / 67)
    correlations = np.mean(channels * channels[0].conj(), axis=(1, 2, 3, 4))
    # The mean of 4000 products has a deviation of 0.016.
    np.testing.assert_allclose(correlations, j0(2 * np.pi * lags), atol=0.055)
    assert stats.kstest(abs(channels[5].ravel()) ** 2, "expon").pvalue > 0.001


def test_an_old_beam_of_a_large_array_keeps_no_false_gain():
    """A matched beam from N antennas has the mean gain ``1 + (N − 1) ρ²``."""
    lags = np.array([0.3, 3.1, 4.6, 9.9, 20.1])
    sounded, *later = at_carrier(model_for((1, 1, 256), doppler_hz=1), 400, [0.04, *0.04 + lags])
    beams = sounded / np.linalg.norm(sounded, axis=-1, keepdims=True)
    gains = np.mean(abs(np.vecdot(beams, later)) ** 2, axis=(1, 2, 3))
    np.testing.assert_allclose(gains, 1 + 255 * j0(2 * np.pi * lags) ** 2, rtol=0.15)


@pytest.mark.parametrize(("doppler_hz", "leakage_db"), [(0.1, -24), (0.5, -10), (1, -4)])
def test_zero_forcing_leaks_one_less_the_squared_correlation(doppler_hz, leakage_db):
    sounded, later = at_carrier(model_for(doppler_hz=doppler_hz), 4000, [0, 0.15])[..., 0, :]
    beams = np.linalg.inv(sounded)
    powers = abs(later @ (beams / np.linalg.norm(beams, axis=1, keepdims=True))) ** 2
    leakage = (powers[:, 0, 1] + powers[:, 1, 0]).mean() / 2
    assert leakage == pytest.approx(1 - j0(2 * np.pi * doppler_hz * 0.15) ** 2, rel=0.04)
    assert round(10 * np.log10(leakage)) == leakage_db


@pytest.mark.parametrize("name", FADING)
def test_a_drop_starts_at_the_channel_that_stands_still(name):
    keys = {"model": name, "user_gain_db": [0, -6, 3, 1], "cross_gain_db": -10}
    still, moving = (model_for((4, 2, 4), 2, speed_kmh=speed, **keys) for speed in (0, 30))
    cycles, drawn = np.array([-0.3, 0.1]), still.draw(np.random.default_rng(1), 3)
    expected = still.response(drawn, cycles)
    start, later = moving.drop(np.random.default_rng(1), 3).response(cycles, [0, 1]).swapaxes(0, 1)
    np.testing.assert_allclose(start, expected, atol=1e-5 * abs(expected).max())
    assert not np.allclose(later, expected, rtol=0.1)


@pytest.mark.parametrize("name", ["rayleigh", "tdl-d", "cdl-a"])
def test_each_drop_may_have_different_times(name):
    drop = model_for(model=name, doppler_hz=100).drop(np.random.default_rng(1), 3)
    times_s = np.random.default_rng(2).random((3, 4))
    for index, taps in enumerate(drop.taps(times_s)):
        np.testing.assert_allclose(taps, drop.taps(times_s[index])[index], atol=1e-5)


def test_rician_keeps_its_line_of_sight_and_k_factor():
    keys = {"model": "rician", "k_factor_db": 6, "user_angle_deg": [30, -10], "doppler_hz": 1}
    start, later = at_carrier(model_for(**keys), 3000, [0, 0.6])
    k_factor = 10**0.6
    steps = np.exp(1j * np.pi * np.outer(np.sin(np.deg2rad([30, -10])), [0, 1]))[:, None]
    direct = np.sqrt(k_factor / (k_factor + 1)) * steps
    np.testing.assert_allclose(later.mean(axis=0), direct, atol=0.03)
    assert np.mean(abs(later - direct) ** 2) == pytest.approx(1 / (k_factor + 1), rel=0.04)
    correlation = np.mean((later - direct) * (start - direct).conj()) * (k_factor + 1)
    assert correlation == pytest.approx(j0(2 * np.pi * 0.6), abs=0.03)


def test_users_of_a_cell_keep_their_distances_and_shadowing():
    channels = at_carrier(model_for((3, 4, 64), model="cell", doppler_hz=1), 60, [0, 5.4])
    start_db, later_db = 10 * np.log10(np.mean(abs(channels) ** 2, axis=(3, 4)))
    # The mean of 256 exponentials has a deviation of 0.27 dB, and the users' gains one of 13 dB.
    assert np.std(later_db - start_db) == pytest.approx(0.27 * np.sqrt(2), rel=0.2)
    assert abs(np.mean(later_db - start_db)) < 0.1
    assert np.std(later_db) > 10


def test_a_gaussian_plug_in_keeps_its_mean_and_covariance():
    mixing = np.linalg.cholesky(0.7 ** abs(np.subtract.outer(range(4), range(4))))
    scenario = with_plugin(lambda rng, users, rx, tx: 2j + white(rng, users, rx, tx) @ mixing.T)
    start, later = at_carrier(model_of(scenario), 300, [0, 0.6]).reshape(2, -1, 4) - 2j
    # The mean is estimated within 0.045, and 1200 rows give a covariance within 0.03.
    assert abs(later.mean()) < 0.15
    np.testing.assert_allclose(later.T @ later.conj() / 1200, mixing @ mixing.T, atol=0.12)
    assert np.mean(later * start.conj()) == pytest.approx(j0(2 * np.pi * 0.6), abs=0.07)
    assert not list(doppler_warnings(scenario))


def test_a_plug_in_with_shadowing_keeps_each_users_power_and_is_warned_of():
    def shadowed(rng, users, rx, tx):
        return white(rng, users, rx, tx) * 10 ** (rng.normal(0, 6, (users, 1, 1)) / 20)

    scenario = with_plugin(shadowed)
    channels = at_carrier(model_of(scenario), 100, [0, 5.4])
    start_db, later_db = 10 * np.log10(np.mean(abs(channels) ** 2, axis=(3, 4)))
    # Eight entries fade by 1.6 dB. New shadowing would add 6 dB or more.
    assert np.std(later_db - start_db) < 2
    assert [each.code for each in doppler_warnings(scenario)] == ["doppler-not-gaussian"]


def test_what_does_not_fade_does_not_move(tmp_path):
    np.save(tmp_path / "g.npy", np.arange(1, 9).reshape(2, 2, 1, 2) * 1j)
    for keys in ({"model": "awgn"}, {"path": str(tmp_path / "g.npy")}):
        start, later = at_carrier(model_for(speed_kmh=30, **keys), 2, [0, 1])
        assert np.array_equal(start, later)
    scenario = with_plugin(lambda rng, users, rx, tx: np.ones((users, rx, tx)))
    assert model_of(scenario).doppler_hz == 0
    assert [each.code for each in doppler_warnings(scenario)] == ["doppler-without-fading"]


def test_speed_sets_the_doppler_frequency_from_the_carrier():
    scenario = load_scenario("pluto-2x3", {"channel.speed_kmh": 108, "radio.carrier_hz": 3e9})
    assert model_of(scenario).doppler_hz == pytest.approx(30 / 0.0999308)
    with pytest.raises(ValueError, match=r"set channel\.doppler_hz = 0"):
        ChannelSettings(speed_kmh=3, doppler_hz=5)
    assert doppler_at(ChannelSettings(speed_kmh=3), 1.08e9) == pytest.approx(3, 1e-3)
