"""A virtual board through plain pyadi-iio, with none of the backend's care."""

import numpy as np
import pytest

from hw.radios.boards import BOARDS


class Client:
    """An address is ``"ensm_mode"``, ``"debug loopback"`` or ``"out voltage0 powerdown"``."""

    def __init__(self, adi, lab, name):
        device = lab.radio.devices[name]
        self.ports = BOARDS[device.board].ports
        self.sdr = getattr(adi, BOARDS[device.board].pyadi_class)(device.uri)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.sdr.tx_destroy_buffer()
        self.sdr.rx_destroy_buffer()

    def read(self, device, address):
        return self._attribute(device, address).value

    def write(self, device, address, value):
        self._attribute(device, address).value = str(value)

    def send(self, waveform):
        self.sdr.tx_destroy_buffer()
        self.sdr.tx_cyclic_buffer = True
        words = np.asarray(waveform, complex) * 2**15
        self.sdr.tx(list(words) if self.ports > 1 else words[0])

    def receive(self, count, ports=(0,)):
        self.sdr.rx_destroy_buffer()
        self.sdr.rx_enabled_channels, self.sdr.rx_buffer_size = list(ports), count
        return self.sdr.rx()

    def _attribute(self, device, address):
        *place, key = address.split()
        found = self.sdr.ctx.find_device(device)
        if len(place) == 2:
            return found.find_channel(place[1], place[0] == "out").attrs[key]
        return found.debug_attrs[key] if place else found.attrs[key]


def errno_of(action, *arguments):
    with pytest.raises(OSError) as refusal:
        action(*arguments)
    number = refusal.value.errno
    del refusal  # Its traceback would keep a buffer open.
    return number
