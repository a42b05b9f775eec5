"""TDL and CDL against the figures of TR 38.901, a literal sum over rays, and Sionna's results."""

import itertools
import tomllib
from importlib.resources import files

import numpy as np
import pytest
from scipy.special import j0

from baseband import load_scenario
from baseband.link.checks import emulation_warnings
from hw import ChannelSettings, RadioSettings
from hw.channels.settings import channel_model

RATE_HZ = 3.84e6
TABLES = tomllib.loads(files("hw.channels").joinpath("tr38901.toml").read_text("utf-8"))
OFFSETS = [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551]


def model_for(name, shape=(1, 2, 5), clusters=1, **keys):
    settings = ChannelSettings(model=name, delay_spread_s=300e-9, **keys)
    return channel_model(settings, shape, RadioSettings(), clusters)


def correlation(first, second):
    return np.mean(second * first.conj())


@pytest.mark.parametrize("kind", ["tdl", "cdl"])
@pytest.mark.parametrize(
    ("letter", "paths", "last_delay", "k_factor_db"),
    [
        ("a", 23, 9.66, None),
        ("b", 23, 4.78, None),
        ("c", 24, 8.65, None),
        ("d", 14, 12.53, 13.3),
        ("e", 15, 20.65, 22.0),
    ],
)
def test_the_profiles_are_those_of_the_standard(kind, letter, paths, last_delay, k_factor_db):
    model = model_for(f"{kind}-{letter}", (1, 1, 1))
    powers = abs(model.draw(np.random.default_rng(1), 600)[:, 0, 0, 0]) ** 2
    delays = model.delays / RATE_HZ / 300e-9
    assert (len(delays), delays[-1]) == (paths, pytest.approx(last_delay, abs=0.011))
    assert model.tap_powers.sum() == pytest.approx(1)
    # The standard's delays have an rms spread of 1, except that those of profile D have 0.994.
    assert np.cov(delays, aweights=model.tap_powers, ddof=0) ** 0.5 == pytest.approx(1, abs=0.007)
    np.testing.assert_allclose(powers.mean(axis=0), model.tap_powers, rtol=4 / np.sqrt(600))
    if k_factor_db:
        assert 10 * np.log10(model.tap_powers[0] / model.tap_powers[1]) == pytest.approx(
            k_factor_db
        )
        np.testing.assert_allclose(powers[:, 0], model.tap_powers[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "in_frequency", "at_tx", "at_rx"),
    [
        ("tdl-a", [0.88, 0.75, 0.69], [0, 0, 0], 0),
        ("cdl-c", [0.91, 0.87, 0.68], [0.43, 0.27, 0.38], 0.30),
        ("cdl-d", [0.97, 0.93, 0.92], [0.92, 0.95, 0.92], 0.91),
    ],
)
def test_the_correlations_are_those_that_sionna_gives(name, in_frequency, at_tx, at_rx):
    """Sionna 2.2's figures are within 0.02, and 1500 drops add 0.01."""
    model = model_for(name)
    cycles = np.array([0, 0.3e6, 0.6e6, 1.2e6]) / RATE_HZ
    h = model.response(model.draw(np.random.default_rng(1), 1500), cycles)[:, :, 0]
    found = [correlation(h[:, 0], h[:, n]) for n in (1, 2, 3)]
    found += [correlation(h[..., 0], h[..., n]) for n in (1, 2, 4)]
    found += [correlation(h[:, :, 0], h[:, :, 1])]
    found = np.abs(found) / correlation(h, h).real
    np.testing.assert_allclose(found, [*in_frequency, *at_tx, at_rx], atol=0.04)


def test_cdl_rays_have_the_tables_angles_and_their_doppler_shifts():
    """Random coupling makes each pair of a path's azimuth and zenith equally likely."""
    table, offsets = TABLES["cdl-b"], np.outer(OFFSETS, [1, -1]).ravel()
    rays = {
        name: np.deg2rad(np.add.outer(table[name], spread * offsets))
        for name, spread in table["spread"].items()
    }
    tx_sines = np.sin(rays["zod"])[:, :, None] * np.sin(rays["aod"] + np.deg2rad(25))[:, None]
    rx_sines = np.sin(rays["zoa"])[:, :, None] * np.sin(rays["aoa"])[:, None]
    model = model_for("cdl-b", (1, 2, 2), user_angle_deg=[25], doppler_hz=50)
    taps = model.drop(np.random.default_rng(1), 1000).taps([0, 0.01])[:, :, 0]
    taps = taps / np.sqrt(model.tap_powers)
    for other, expected in [
        (taps[:, 0, 0, 1], np.exp(1j * np.pi * tx_sines).mean(axis=(1, 2))),
        (taps[:, 0, 1, 0], np.exp(1j * np.pi * rx_sines).mean(axis=(1, 2))),
        (taps[:, 1, 0, 0], j0(2 * np.pi * 0.5 * np.sin(rays["zoa"])).mean(axis=1)),
    ]:
        found = np.mean(other * taps[:, 0, 0, 0].conj(), axis=0)
        np.testing.assert_allclose(found, expected, atol=3.5 / np.sqrt(1000))


def test_a_cdls_line_of_sight_leaves_each_cluster_at_the_users_angle():
    model = model_for("cdl-d", (2, 1, 6), 2, user_angle_deg=[30, -50])
    direct = model.draw(np.random.default_rng(1), 200)[:, :, 0, :, 0].reshape(200, 2, 2, 3)
    steps = np.exp(1j * np.pi * np.sin(np.deg2rad(98.5)) * np.sin(np.deg2rad([30, -50])))
    for user, cluster in itertools.product(range(2), range(2)):
        seen = direct[:, user, cluster]
        np.testing.assert_allclose(seen[:, 1:] / seen[:, :-1], steps[user], atol=1e-5)
    assert abs(correlation(direct[:, :, 0], direct[:, :, 1])) < 0.15


@pytest.mark.parametrize("name", ["tdl-c", "tdl-d"])
def test_a_tdl_moves_alike_across_the_band_and_keeps_its_profile(name):
    model, cycles = model_for(name, (1, 8, 16), doppler_hz=100), np.array([-0.5, -0.1, 0.2, 0.5])
    drop = model.drop(np.random.default_rng(1), 20)
    start, later = np.moveaxis(drop.response(cycles, [0, 0.006]), 0, 2).reshape(2, 4, -1)
    delayed = np.exp(-2j * np.pi * np.outer(cycles, model.delays))
    in_time = np.full(len(model.delays), j0(2 * np.pi * 0.6), complex)
    if name == "tdl-d":
        in_time[0] = np.exp(2j * np.pi * 0.7 * 0.6)
    # 2560 entries give each correlation within 0.02.
    for other, factors in ((later, 1), (start, in_time)):
        expected = delayed * model.tap_powers * factors @ delayed.conj().T
        np.testing.assert_allclose(later @ other.conj().T / 2560, expected, atol=0.06)


def test_a_tdls_line_of_sight_is_shifted_by_seven_tenths_of_the_doppler_frequency():
    drop = model_for("tdl-e", doppler_hz=100).drop(np.random.default_rng(1), 2)
    start, later = drop.taps([0, 0.123])[..., 0].swapaxes(0, 1)
    np.testing.assert_allclose(later / start, np.exp(2j * np.pi * 70 * 0.123), atol=1e-5)


def test_the_warning_says_how_much_power_lies_past_the_prefix_and_which_prefix_is_enough():
    def warnings(prefix, spread_s=200e-9):
        keys = {"channel.model": "tdl-c", "channel.delay_spread_s": spread_s}
        keys |= {"radio.sample_rate_hz": 30.72e6, "waveform.fft_size": 1024}
        scenario = load_scenario("pluto-2x3", keys | {"waveform.cyclic_prefix": prefix})
        return [each for each in emulation_warnings(scenario) if "prefix" in each.code]

    # The last paths come 40.8, 43.3 and 53.2 samples late, and the last two at −21.6 and −22.8 dB.
    total = np.sum(10 ** (np.array(TABLES["tdl-c"]["power_db"]) / 10))
    (warning,) = warnings(42)
    assert warning.values["share"] == pytest.approx((10**-2.16 + 10**-2.28) / total)
    assert "cyclic_prefix to 54" in str(warning)
    assert warnings(53) and not warnings(54)
    assert "lower radio.sample_rate_hz" in str(warnings(72, 1e-4)[0])
