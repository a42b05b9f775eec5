"""Small benches on the virtual lab, and the signals that the radio tests send through them."""

import os
import re
from contextlib import contextmanager

import numpy as np
import pytest

from hw import ChannelSettings, RadioError, RadioSettings
from hw.lab import virtual_lab
from hw.lab.server import BoardServer
from hw.radios import Adrv9009, Pluto
from hw.radios.boards import BOARDS
from hw.radios.library import load_libraries

AMPLITUDE = 0.2
PERIOD = 1000


@pytest.fixture
def libiio(monkeypatch):
    return loopback_libiio(monkeypatch)


def loopback_libiio(monkeypatch):
    """The modules ``iio`` and ``adi``, unable to scan or to reach anything but 127.0.0.1."""
    try:
        iio, adi = load_libraries()
    except RadioError as error:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(error))
    connect = iio._new_uri

    def loopback_only(uri=b""):
        if not re.fullmatch(rb"ip:127\.0\.0\.1:\d+", uri):
            pytest.fail(f"libiio was asked to search, or to reach {uri!r}")
        return connect(uri)

    for name in ("_new_uri", "_new_default", "scan_contexts"):
        monkeypatch.setattr(iio, name, loopback_only)
    return iio, adi


@pytest.fixture
def no_waits(monkeypatch):
    """A lab whose clocks lock and whose FIFOs fill at once. The order of the steps still counts."""
    monkeypatch.setattr("hw.lab.jesd.LOCK_S", 0)
    monkeypatch.setattr("hw.lab.cores.FIFO_FILL_S", 0)


def settings(tx="pluto", rx=None, users=None, **keys):
    """A transmitter, and a receiver ``rx`` with one user on its first port."""
    is_pluto = BOARDS[tx].family.name == "pluto"
    return RadioSettings(
        devices={"tx": {"board": tx}, "rx": {"board": rx or tx}},
        users=[{"device": "rx"}] if users is None else users,
        **{"sample_rate_hz": 3.84e6 if is_pluto else 30.72e6, **keys},
    )


def looped(board="pluto", **keys):
    """One board that listens to itself. It is set up in half the time of two boards."""
    return settings(board, users=[{"device": "tx"}], **keys)


def array_settings(board="zu11eg-fmcomms8", rx="adrv9009", users=None, **keys):
    """As ``settings``, with the two boards ``tx`` and ``tx2`` as one array."""
    return RadioSettings(
        transmitters=("tx", "tx2"),
        devices={"tx": {"board": board}, "tx2": {"board": board}, "rx": {"board": rx}},
        users=[{"device": "rx"}] if users is None else users,
        **{"sample_rate_hz": 30.72e6, **keys},
    )


@contextmanager
def second_address(lab, name):
    """Another URI for one of the lab's boards."""
    first = lab._servers[name]
    second = BoardServer(first.board, first.lock, 0)
    try:
        yield second.uri
    finally:
        second.stop()


def with_device(radio, name, **keys):
    devices = {**radio.devices, name: radio.devices[name].model_copy(update=keys)}
    return radio.model_copy(update={"devices": devices})


def lab_for(radio, tx_ports=1, snr_db=40, impairments=None):
    """A lab with gains of unit modulus, in which ``tone`` has the given SNR."""
    channel = ChannelSettings(model="awgn", snr_db=snr_db)
    return virtual_lab(radio, channel, impairments, tx_ports=tx_ports, reference_power=AMPLITUDE**2)


def backend_for(radio, tx_ports=1):
    return (Pluto if radio.backend == "pluto" else Adrv9009)(radio, tx_ports)


@contextmanager
def bench(radio, tx_ports=1, **room):
    with lab_for(radio, tx_ports, **room) as lab, backend_for(lab.radio, tx_ports) as backend:
        yield lab, backend


def board_of(lab, name="tx"):
    """The virtual board itself, to see what the silicon would."""
    return lab._servers[name].board


def attribute(lab, name, address, device=None):
    """An attribute such as ``"OUTPUT altvoltage0 powerdown"``, by default of the first chip."""
    *place, key = address.split()
    found = next(each for each in board_of(lab, name).devices if device in (None, each.name))
    return found.attrs[" ".join(place)][key]


def all_attributes(lab, name):
    """All that a program could read from a virtual board, except its registers."""
    return {
        (device.name, *place.partition(" ")[::2], key): attr.show(attr.value)
        for device in board_of(lab, name).devices
        for place, attrs in device.attrs.items()
        for key, attr in attrs.items()
        if key != "direct_reg_access"
    }


def tone(cycles=0.1, tx_ports=1, port=0, length=PERIOD):
    """``cycles`` a sample on one port, and zeros on the rest."""
    waveform = np.zeros((tx_ports, length), complex)
    waveform[port] = AMPLITUDE * np.exp(2j * np.pi * cycles * np.arange(length))
    return waveform


def strongest(samples):
    """The strongest tone's frequency in cycles a sample, and its power over all else in dB."""
    samples = np.ravel(samples) - np.mean(samples)
    power = np.abs(np.fft.fft(samples * np.kaiser(len(samples), 14))) ** 2
    peak = int(power.argmax())
    lobe = np.roll(power, 6 - peak)[:13].sum()
    return np.fft.fftfreq(len(samples))[peak], 10 * np.log10(lobe / (power.sum() - lobe))


def level_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


def write_profile(folder, tx_khz, rx_khz):
    path = folder / "rates.txt"
    path.write_text(
        f"<profile Talise version=1 name=test>\n <rx>\n  <rxOutputRate_kHz={rx_khz}>\n </rx>\n"
        f" <tx>\n  <txInputRate_kHz={tx_khz}>\n </tx>\n</profile>\n"
    )
    return str(path)


@pytest.fixture
def brief_doctor(monkeypatch):
    """A doctor that listens to one burst, and takes few soundings to compare the TX ports."""
    monkeypatch.setattr("baseband.experiments.doctor.coherence._SOUNDINGS_OF_ONE_BOARD", 3)
    monkeypatch.setattr("baseband.experiments.doctor.coherence._SOUNDINGS_OF_SEVERAL", 3)
    monkeypatch.setattr("baseband.experiments.doctor.listening._BURSTS", 1)
    monkeypatch.setattr("baseband.experiments.doctor.listening._LEAST_BURST_SAMPLES", 8192)
