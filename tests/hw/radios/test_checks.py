"""What is refused before a board is touched. None of it needs libiio."""

import sys
from types import SimpleNamespace

import pytest

from hw import RadioError, RadioSettings, SettingError
from hw.radios import Adrv9009, Pluto, library
from tests.hw.benches import array_settings, settings, with_device, write_profile


@pytest.fixture(autouse=True)
def _no_library(monkeypatch):
    """With a check removed, a test fails here and reaches nothing."""
    monkeypatch.setitem(sys.modules, "iio", None)
    monkeypatch.setitem(sys.modules, "adi", None)


def addressed(radio):
    return with_device(with_device(radio, "tx", uri="usb:1.1.5"), "rx", uri="usb:1.2.5")


@pytest.mark.parametrize("uri", ["", " ", "ip:", "ip::30431", "usb:", "127.0.0.1", "xml:a", "ip:é"])
def test_a_uri_must_name_one_board(uri):
    with pytest.raises(SettingError, match=r"radio\.devices\.rx\.uri .* never searched for"):
        Pluto(with_device(addressed(settings()), "rx", uri=uri), 1)


def test_a_board_is_listed_once():
    with pytest.raises(SettingError, match="list a board once"):
        Pluto(with_device(addressed(settings()), "rx", uri="usb:1.1.5"), 1)


def test_a_device_on_which_nobody_listens_needs_no_uri():
    radio = with_device(settings(users=[{"device": "tx"}]), "tx", uri="usb:1.1.5")
    with pytest.raises(RadioError, match="libraries did not load"):
        Pluto(radio, 1)


@pytest.mark.parametrize(
    ("backend", "radio", "ports", "message"),
    [
        (Pluto, settings(), 2, "a pluto with 1 TX port"),
        (Adrv9009, settings("zu11eg-fmcomms8"), 16, "array.tx_antennas is 16"),
        (Adrv9009, settings(), 1, 'set radio.backend = "pluto"'),
        (Pluto, settings(users=[]), 1, "radio.users is empty"),
        (Pluto, settings(users=[{"device": "rx", "ports": [2]}]), 1, "user 1 listens on port 2"),
        (
            Pluto,
            settings("pluto-2t2r", users=[{"device": "rx"}, {"device": "rx", "ports": [1, 2]}]),
            1,
            "user 2 has 2 ports",
        ),
        (Pluto, settings(carrier_hz=6.1e9), 1, "70 to 6000 MHz"),
        (Adrv9009, settings("adrv9009", carrier_hz=72e6), 1, "75 to 6000 MHz"),
        (Pluto, settings(sample_rate_hz=5e5), 1, "0.521 to 61.44 MS/s"),
        (Pluto, settings("pluto-2t2r", sample_rate_hz=40e6), 1, "0.521 to 30.72 MS/s"),
        (Adrv9009, settings("adrv9009", "pluto", sample_rate_hz=122.88e6), 1, "devices.rx"),
        (Pluto, settings(tx_gain_db=-90), 1, "-89.75 to 0 dB"),
        (Adrv9009, settings("adrv9009", tx_gain_db=-42), 1, "-41.95 to 0 dB"),
        (Pluto, settings(rx_gain_db=72), 1, "-3 to 71 dB"),
        (Adrv9009, settings("adrv9009", rx_gain_db=31), 1, "0 to 30 dB"),
        (Pluto, settings(tx_fifo_samples=4096), 1, "tx_fifo_samples is for ADRV9009 boards"),
        (Pluto, with_device(settings(), "rx", profile="a.txt"), 1, "is for ADRV9009 boards"),
        (Adrv9009, with_device(settings("zu11eg"), "rx", profile="none.txt"), 1, "No such file"),
        (Adrv9009, with_device(settings("zu11eg"), "rx", profile=__file__), 1, "not a whole"),
    ],
)
def test_what_the_boards_cannot_do_is_refused(backend, radio, ports, message):
    with pytest.raises(SettingError, match=message):
        backend(addressed(radio), ports)


@pytest.mark.parametrize(
    ("radio", "ports", "message"),
    [
        (array_settings("pluto", "pluto"), 2, "each board starts a waveform at a different time"),
        (array_settings("adrv9009"), 4, r"cannot be part of an array \(tx is a adrv9009"),
        (array_settings("fmcomms8"), 8, "cannot be part of an array"),
        (with_device(array_settings(), "tx2", board="zu11eg"), 12, "boards of different kinds"),
        (array_settings(), 17, "set array.tx_antennas = 16, or join more"),
        (array_settings(), 8, "or list only 1 in radio.transmitters"),
    ],
)
def test_boards_that_cannot_form_the_array_are_refused(radio, ports, message):
    with pytest.raises(SettingError, match=message):
        Adrv9009(radio, ports)


@pytest.mark.parametrize(
    ("names", "message"),
    [(["tx", "tx"], "a device twice"), (["tx", "b"], "'b', which is not there")],
)
def test_each_transmitter_is_a_device_of_its_own(names, message):
    with pytest.raises(ValueError, match=message):
        RadioSettings(transmitters=names, devices={"tx": {"board": "zu11eg"}})


def test_the_waveforms_rate_must_divide_the_profiles(tmp_path):
    radio = addressed(settings("adrv9009", sample_rate_hz=20e6))
    with pytest.raises(SettingError, match=r"use 20\.48 MS/s"):
        Adrv9009(with_device(radio, "tx", profile=write_profile(tmp_path, 245760, 122880)), 1)


def test_libiio_1_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "iio", SimpleNamespace(version=(1, 0, "dev")))
    monkeypatch.setitem(sys.modules, "adi", SimpleNamespace())
    with pytest.raises(RadioError, match=r"libiio 1\.0 is not supported"):
        library.load_libraries()


@pytest.mark.parametrize("source", ["", "version = (2, 1)", "version = (0, 1)", "1 / 0"])
def test_a_module_that_shadows_the_binding_is_named_by_its_path(source, tmp_path, monkeypatch):
    (tmp_path / "iio.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    del sys.modules["iio"]
    with pytest.raises(RadioError, match="shadows the module iio") as failure:
        library.load_libraries()
    assert str(tmp_path / "iio.py") in str(failure.value)


@pytest.mark.parametrize("failure", [ImportError, OSError, AttributeError])
@pytest.mark.parametrize(
    ("binding", "remedy"), [("0.25", "apt-get install libiio0"), ("1.0", "pylibiio>=0.25,<1")]
)
def test_a_library_that_does_not_load_gets_its_remedy(failure, binding, remedy, monkeypatch):
    def fail(name):
        raise failure("undefined symbol")

    monkeypatch.setattr(library, "import_module", fail)
    monkeypatch.setattr(library.metadata, "version", lambda name: binding)
    with pytest.raises(RadioError, match=remedy):
        library.load_libraries()
