"""Channel files in the layouts that people keep."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import baseband as bb
import hw
from hw.channels.models import frequency_response
from hw.channels.settings import channel_model

RATE = 3.84e6
TAPS = np.random.default_rng(1).normal(size=(5, 2, 1, 2, 3, 2)) @ [1, 1j] * [0.6, 0.35, 0.15]
HERTZ = np.linspace(-1.7e6, 1.7e6, 30)
RESPONSE = TAPS @ np.exp(-2j * np.pi * np.outer(range(3), HERTZ) / RATE)


def read(path, shape=(2, 1, 2), **keys):
    settings = hw.ChannelSettings(model="file", path=str(path), **keys)
    return channel_model(settings, *shape, RATE).snapshots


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
        (paired(RESPONSE), {}, '"frequency-real-imag"'),
        (TAPS, {"layout": "real-imag"}, "is not the layout"),
        (RESPONSE, {"layout": "frequency"}, "channel.frequency_hz"),
        (RESPONSE, {"frequency_hz": [-1e5, 1e5]}, "covers the band"),
        (
            np.random.default_rng(1).normal(size=(1, 2, 1, 2, 120)),
            {"frequency_hz": [-1.7e6, 1.7e6]},
            "order of the last axis",
        ),
        (TAPS, {"variable": "H"}, "has no 'H'"),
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
