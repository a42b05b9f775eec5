"""Channel files in the layouts that people keep."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import baseband as bb
import hw
from hw.channels.settings import channel_model

RATE = 3.84e6
FLAT = ["snapshot", "user", "rx", "tx"]
TAPS = np.random.default_rng(1).normal(size=(5, 2, 1, 2, 3, 2)) @ [1, 1j] * [0.6, 0.35, 0.15]
HERTZ = np.linspace(-1.7e6, 1.7e6, 30)
RESPONSE = TAPS @ np.exp(-2j * np.pi * np.outer(range(3), HERTZ) / RATE)


def read(path, shape=(2, 1, 2), rate=RATE, **keys):
    radio = hw.RadioSettings(sample_rate_hz=rate)
    return channel_model(hw.ChannelSettings(path=str(path), **keys), shape, radio).snapshots


def frequency_response(taps, cycles):
    return np.moveaxis(taps @ np.exp(-2j * np.pi * np.outer(range(taps.shape[-1]), cycles)), -1, 1)


def paired(values):
    return np.stack([values.real, values.imag], axis=-1)


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize(
    ("name", "save", "keys"),
    [
        ("h.npy", lambda p: np.save(p, paired(TAPS)), {"layout": "taps-real-imag"}),
        ("h.npz", lambda p: np.savez(p, H=TAPS, fs=RATE), {}),
        ("h.npz", lambda p: np.savez(p, H=TAPS, G=2 * TAPS), {"variable": "H"}),
        ("h.mat", lambda p: savemat(p, {"H": TAPS, "fs": RATE}), {}),
        ("h.mat", lambda p: save_v73(p, {"H": TAPS}), {}),
        ("h.npz", lambda p: np.savez(p, H=RESPONSE, frequency_hz=HERTZ), {}),
        ("h.mat", lambda p: savemat(p, {"H": RESPONSE, "frequency_hz": HERTZ + 2.4e9}), {}),
        ("h.npy", lambda p: np.save(p, RESPONSE), {"frequency_hz": ["-1.7 MHz", "1.7 MHz"]}),
        ("h.npy", lambda p: np.save(p, RESPONSE[..., ::-1]), {"frequency_hz": [*HERTZ[::-1]]}),
        (
            "h.npy",
            lambda p: np.save(p, paired(RESPONSE)),
            {"layout": "frequency-real-imag", "frequency_hz": [*HERTZ]},
        ),
    ],
)
def test_every_layout_gives_the_same_channel(name, save, keys, tmp_path):
    save(tmp_path / name)
    found = frequency_response(read(tmp_path / name, **keys), HERTZ / RATE)
    expected = np.moveaxis(RESPONSE, -1, 1)
    common = np.sum(found * expected.conj(), axis=(0, 2, 3, 4), keepdims=True)  # a delay of all
    assert found == pytest.approx(expected * common / abs(common), abs=0.01)


def test_a_flat_channel_as_pairs_and_at_unit_power(tmp_path):
    flat = TAPS[..., :1]
    np.save(tmp_path / "h.npy", 30 * paired(flat[..., 0]))
    found = read(tmp_path / "h.npy", layout="real-imag", normalize=True)
    assert found == pytest.approx(flat / np.mean(abs(flat) ** 2) ** 0.5, abs=1e-5)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (RESPONSE, {}, 'looks like a frequency response; set channel.layout = "frequency"'),
        (paired(TAPS[..., 0]), {}, 'real and imaginary parts; set channel.layout = "real-imag"'),
        (paired(RESPONSE), {}, r"30, 2\].*set channel.axes .* part \(real and imaginary"),
        (TAPS, {"layout": "real-imag"}, r"shape \[5, 2, 1, 2, 3\].*part"),
        (RESPONSE, {"layout": "frequency"}, "channel.frequency_hz"),
        (RESPONSE, {"frequency_hz": [-1e5, 1e5]}, "covers the band"),
        (
            np.random.default_rng(1).normal(size=(1, 2, 1, 2, 120)),
            {"frequency_hz": [-1.7e6, 1.7e6]},
            "out of order",
        ),
        (TAPS, {"variable": "H"}, "has no 'H'"),
        (np.pad(RESPONSE, [(0, 0)] * 4 + [(2, 2)], constant_values=20), {}, "looks like a freq"),
        (TAPS[..., :2], {"layout": "real-imag"}, "is complex already"),
        (TAPS, {"axes": [*FLAT, "tap"], "frequency_hz": [-2e6, 2e6]}, 'no "frequency" in'),
        (np.ones((2, 2, 1, 5, 1)), {"axes": ["user", "tx", "snapshot", "tap"]}, "has the shape"),
    ],
)
def test_what_is_not_declared_or_cannot_be_is_named(content, keys, message, tmp_path):
    np.save(tmp_path / "h.npy", content)
    with pytest.raises(hw.SettingError, match=message):
        read(tmp_path / "h.npy", **keys)


def test_a_stored_channel_of_format_1_replays():
    """It was saved from a run in AWGN at 20 dB, with the users at −6 and 0 dB."""
    path = Path(__file__).parents[1] / "stored" / "channel-1.npz"
    result = bb.run_link(bb.load_scenario("near-far-1x2", {"channel.path": path}), frames=4)
    assert [user.snr_db for user in result.users] == pytest.approx([14, 20], abs=0.7)


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "h.npz", response=RESPONSE, frequency_hz=HERTZ, format=2)
    with pytest.raises(hw.SettingError, match="upgrade"):
        read(tmp_path / "h.npz")


BAND = np.linspace(-13 / 32, 13 / 32, 105)
SPACING = 312.5e3
INTEL = np.r_[-28:-1:2, -1, 1:28:2, 28]
FFT = np.arange(-32, 32)


def tones(first, last):
    return np.r_[-last : 1 - first, first : last + 1]


def paths(spread_s=50e-9, delay_s=0.0, shape=(4, 2, 1, 2)):
    """A function from frequencies to the response of 20 paths that lie between the samples."""
    rng = np.random.default_rng(3)
    delays = delay_s + rng.exponential(spread_s, 20)
    gains = rng.normal(size=(*shape, 20, 2)) @ [1, 1j] / 40**0.5
    return lambda hertz: gains @ np.exp(-2j * np.pi * np.outer(delays, hertz))


def read_response(tmp_path, response, bins, rate=20e6, **keys):
    np.savez(tmp_path / "h.npz", H=response, frequency_hz=bins * SPACING)
    return read(tmp_path / "h.npz", rate=rate, **keys)


def error_db(taps, true, rate=20e6):
    """The error in the signal's band, apart from a phase that all entries share."""
    found, expected = frequency_response(taps, BAND), np.moveaxis(true(BAND * rate), -1, 1)
    common = np.sum(found * expected.conj(), axis=(0, 2, 3, 4), keepdims=True)
    return 10 * np.log10(np.mean(abs(found - expected * common / abs(common)) ** 2))


@pytest.mark.parametrize(
    ("bins", "rate", "spread_s", "delay_s", "snr_db"),
    [
        (INTEL, 3.84e6, 50e-9, 300e-9, 40),
        (INTEL, 20e6, 50e-9, 1.1e-6, 40),
        (tones(1, 26), 20e6, 0, 0, 10),
        (tones(1, 28), 20e6, 200e-9, 0, 25),
        (tones(1, 28), 20e6, 50e-9, 300e-9, 10),
        (tones(2, 58), 3.84e6, 50e-9, 0, 40),
        (tones(2, 122), 20e6, 15e-9, 1.1e-6, 40),
        (np.r_[-28, 28, np.random.default_rng(1).uniform(-28, 28, 50)], 20e6, 50e-9, 0, 25),
    ],
)
def test_good_responses_are_read_to_their_noise(bins, rate, spread_s, delay_s, snr_db, tmp_path):
    true = paths(spread_s, delay_s)
    noise = np.random.default_rng(4).normal(size=(4, 2, 1, 2, len(bins), 2)) @ [1, 1j]
    measured = true(bins * SPACING) + noise * (10 ** (-snr_db / 10) / 2) ** 0.5
    # Interpolation across the gap at DC can double the noise of a narrow band.
    assert error_db(read_response(tmp_path, measured, bins, rate), true, rate) < -snr_db + 4


@pytest.mark.parametrize(
    ("filler", "rate"),
    [(0, 20e6), (1, 20e6), (1e30, 20e6), (np.nan, 20e6), ("noise", 20e6), (20, 3.84e6)],
)
def test_guard_and_dc_bins_do_not_count(filler, rate, tmp_path):
    response, empty = paths()(FFT * SPACING), ~np.isin(FFT, tones(1, 28))
    noise = np.random.default_rng(4).normal(size=(4, 2, 1, 2, 8))
    response[..., empty] = noise if filler == "noise" else filler
    assert error_db(read_response(tmp_path, response, FFT, rate), paths(), rate) < -50


def test_junk_in_the_band_is_named(tmp_path):
    response = paths()(FFT * SPACING)
    response[..., 31:34] = np.random.default_rng(4).normal(size=(4, 2, 1, 2, 3))
    with pytest.raises(hw.SettingError, match=r"bins at -0.625, -0.3125, 0.3125, 0.625 MHz"):
        read_response(tmp_path, response, FFT)
    response[..., 31:34] = 0
    assert error_db(read_response(tmp_path, response, FFT), paths()) < -40
    response[..., :12] = 0
    with pytest.raises(hw.SettingError, match=r"bins at -10, .* hold no channel"):
        read_response(tmp_path, response, FFT)


@pytest.mark.parametrize(
    ("bins", "order"),
    [
        (FFT, np.fft.ifftshift(np.arange(64))),
        (tones(1, 28), np.fft.ifftshift(np.arange(56))),
        (tones(1, 28), np.random.default_rng(5).permutation(56)),
        (tones(1, 28), np.roll(np.arange(56), 20)),
        (tones(1, 28), np.r_[0:56:2, 1:56:2]),
        (tones(1, 28), np.r_[0:20, 36:56, 20:36]),
    ],
)
def test_a_wrong_order_is_refused_and_its_remedy_works(bins, order, tmp_path):
    response = (paths()(bins * SPACING) * np.isin(bins, tones(1, 28)))[..., order]
    for rate in (20e6, 3.84e6):
        with pytest.raises(hw.SettingError, match="order"):
            read_response(tmp_path, response, bins, rate)
    assert error_db(read_response(tmp_path, response, bins[order]), paths()) < -50


@pytest.mark.parametrize("bins", [INTEL, tones(1, 28)])
def test_the_ends_alone_serve_for_nearly_even_bins(bins, tmp_path):
    response = paths(delay_s=300e-9)(bins * SPACING)
    taps = read_response(tmp_path, response, bins[[0, -1]])
    assert error_db(taps, paths()) < -20


def test_normalize_and_the_mean_power_count_only_the_band(tmp_path):
    """Taps of 1 and −1 have ``|H|² = 2 − 2 cos 2πf``, which is largest outside the band."""
    np.save(tmp_path / "h.npy", np.reshape([1, -1 + 0j], (1, 1, 1, 1, 2)))
    in_band = 2 - 2 * np.sinc(13 / 16)
    settings = hw.ChannelSettings(path=str(tmp_path / "h.npy"))
    model = channel_model(settings, (1, 1, 1), hw.RadioSettings())
    assert [model.band_power(), *model.user_powers()] == pytest.approx([in_band] * 2)
    taps = read(tmp_path / "h.npy", (1, 1, 1), normalize=True)
    assert taps.ravel() == pytest.approx(np.array([1, -1]) / in_band**0.5)
    taps = read_response(tmp_path, 1e-7 * paths()(FFT * SPACING), FFT, normalize=True)
    assert np.mean(abs(frequency_response(taps, BAND)) ** 2) == pytest.approx(1, abs=0.01)


# Letters: snapshot, user, rx, tx, frequency; "1" is an axis of size 1.
TOOLS = {
    "Sionna": ("h.npy", "sur1t1f", "snapshot user rx tx tx snapshot frequency", (3, 2, 4)),
    "5G Toolbox": ("h.mat", "fsrtu", "frequency snapshot rx tx user", (3, 2, 4)),
    "5G Toolbox, one port": ("h.mat", "fsr", "frequency snapshot rx tx user", (1, 2, 1)),
    "QuaDRiGa": ("h.mat", "rtfsu", "rx tx frequency snapshot user", (3, 2, 4)),
    "csiread": ("h.npy", "sfut", "snapshot frequency user tx", (3, 1, 2)),
}


@pytest.mark.parametrize("tool", TOOLS)
def test_each_tools_axes(tool, tmp_path):
    name, letters, axes, shape = TOOLS[tool]
    true = paths(shape=(5, *shape))
    stored = np.einsum(f"surtf->{letters.replace('1', '')}", true(INTEL * SPACING))
    stored = np.expand_dims(stored, [index for index, each in enumerate(letters) if each == "1"])
    if name == "h.mat":
        savemat(tmp_path / name, {"H": stored})
    else:
        np.save(tmp_path / name, stored)
    keys = {"axes": axes.split(), "frequency_hz": [*INTEL * SPACING]}
    assert error_db(read(tmp_path / name, shape, 20e6, **keys), true) < -40


def test_axes_of_one_name_are_joined_and_parts_may_come_first(tmp_path):
    stored = paired(TAPS[:4]).reshape(2, 2, 2, 2, 3, 2).transpose(5, 0, 4, 3, 1, 2)
    np.save(tmp_path / "h.npy", stored)
    found = read(tmp_path / "h.npy", axes=["part", "snapshot", "tap", "TX", "snapshot", "user"])
    assert found == pytest.approx(TAPS[:4], abs=1e-6)


def test_a_shape_error_gives_both_shapes_and_no_size_to_adopt(tmp_path):
    np.save(tmp_path / "h.npy", np.ones((4, 30, 3, 2), complex))
    message = r"\[4, 30, 3, 2\].*\[snapshot, user, rx, tx\].*set channel.axes"
    with pytest.raises(hw.SettingError, match=message) as error:
        read(tmp_path / "h.npy", (3, 1, 2))
    assert "array.users" not in str(error.value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"axes": ["time"]}, "snapshot"),
        ({"axes": ["tap", "frequency"]}, "only one"),
        ({"axes": ["part", "part"]}, "more than once"),
        ({"axes": FLAT, "layout": "frequency"}, "leave out channel.layout"),
    ],
)
def test_impossible_axes_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        hw.ChannelSettings(**keys)
