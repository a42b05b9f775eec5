"""Two boards as one array: the vendor's sequence works, and no step of it can be left out."""

import errno
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from hw import ChannelSettings
from hw.lab import virtual_lab
from tests.hw.benches import array_settings, board_of, lab_for, settings
from tests.hw.lab.client import Client, errno_of

PHY, TX = "adrv9009-phy", "axi-adrv9009-tx-hpc"
CARRIER_HZ = 3_500_000_000
LENGTH = 4096
# Each board's first port sends a sequence of its own. One leaks 1/64 into the other's correlation.
SPECTRA = np.exp(2j * np.pi * np.random.default_rng(1).random((2, LENGTH)))

pytestmark = pytest.mark.usefixtures("no_waits")


class Array:
    """The steps, each of which can be skipped by its name."""

    def __init__(self, lab, boards, receiver, skip):
        self.lab, self.boards, self.receiver, self.skip = lab, boards, receiver, skip

    def write(self, step, device, address, value, boards=None):
        if step != self.skip:
            for board in boards or self.boards:
                board.write(device, address, value)

    def status(self, name):
        return [board.read(PHY, f"jesd204_fsm_{name}") for board in self.boards]

    def restart(self):
        primary = self.boards[:1]
        for generator in range(16):
            self.write("no tones", TX, f"out altvoltage{generator} scale", 0)
        for phy in (PHY, f"{PHY}-b"):
            self.write("carrier", phy, "debug adi,trx-pll-lo-frequency_hz", CARRIER_HZ)
        self.write("stop", PHY, "jesd204_fsm_ctrl", 0)
        clocks = [("hmc7044-ext", primary), ("hmc7044-car", None), ("hmc7044", None)]
        for clock, boards in reversed(clocks):
            self.write(f"sleep {clock}", clock, "sleep_request", 1, boards)
        for clock, boards in clocks:
            self.write(f"wake {clock}", clock, "sleep_request", 0, boards)
        self.write("start", PHY, "jesd204_fsm_ctrl", 1)

    def resume(self):
        order = self.boards if self.skip == "secondary first" else self.boards[::-1]
        for _ in range(11):
            self.write("resume", PHY, "jesd204_fsm_resume", 1, order)

    def start(self):
        self.restart()
        self.resume()
        for phy in (PHY, f"{PHY}-b"):
            self.write("tracking", phy, "out voltage0 quadrature_tracking_en", 1)

    def load(self):
        for board in self.boards:
            board.sdr.tx_destroy_buffer()
        self.write("arm", TX, "sync_start_enable", "arm")
        for board, spectrum in zip(self.boards, SPECTRA, strict=True):
            board.send(8 * np.eye(4, 1) * np.fft.ifft(spectrum))

    def pulse(self):
        self.write("pulse", "hmc7044-ext", "sysref_request", 1, self.boards[:1])

    def measure(self):
        """The second board's delay and phase against the first's, as a receiver finds them."""
        responses = np.fft.ifft(np.fft.fft(self.receiver.receive(LENGTH)) * SPECTRA.conj())
        sizes = np.abs(responses)
        if sizes.max(axis=1).min() < 8 * sizes.mean():
            return None
        first, second = sizes.argmax(axis=1)
        phase_deg = np.angle(responses[1, second] / responses[0, first], deg=True)
        return (second - first) % LENGTH, phase_deg

    def play(self):
        self.load()
        self.pulse()
        return self.measure()


@pytest.fixture
def array(libiio):
    @contextmanager
    def connect(skip=None):
        radio = array_settings("zu11eg", "zu11eg", tx_gain_db=-10)
        with (
            lab_for(radio, 8, snr_db=60) as lab,
            Client(libiio[1], lab, "tx") as primary,
            Client(libiio[1], lab, "tx2") as secondary,
            Client(libiio[1], lab, "rx") as receiver,
        ):
            receiver.sdr.trx_lo = CARRIER_HZ
            receiver.sdr.calibrate_rx_qec_en = receiver.sdr.calibrate = 1
            yield Array(lab, [primary, secondary], receiver, skip)

    return connect


def turn_deg(first, second):
    return abs((second[1] - first[1] + 180) % 360 - 180)


def is_coherent(array):
    """Whether the boards start together, and with the same phases, for each of three waveforms."""
    first = array.play()
    if first is None or first[0] != 0:
        return False
    later = (array.play() for _ in range(2))
    return all(play and play[0] == 0 and turn_deg(first, play) < 5 for play in later)


def test_the_whole_sequence_gives_one_array_and_nothing_on_the_air_before_it(array):
    with array() as boards:
        assert boards.status("state") == ["clk_sync_stage1"] * 2
        assert boards.status("paused") == ["1"] * 2
        assert errno_of(boards.boards[1].read, PHY, "out voltage0 hardwaregain") == errno.EBUSY
        boards.start()
        assert boards.status("state") == ["opt_post_running_stage"] * 2
        assert boards.status("paused") == boards.status("error") == ["0"] * 2
        assert not any(board_of(boards.lab, name).came_up_radiating for name in ("tx", "tx2"))
        assert is_coherent(boards)


# tests/hw/radios/test_joined_boards.py leaves out each of the other steps.
@pytest.mark.parametrize("step", ["sleep hmc7044-car", "sleep hmc7044"])
def test_a_clock_that_is_not_restarted_spoils_the_array(array, step):
    with array(step) as boards:
        boards.start()
        assert not is_coherent(boards)


@pytest.mark.parametrize(
    ("step", "number"),
    [
        ("wake hmc7044-car", errno.EFAULT),
        ("secondary first", errno.EFAULT),
        ("resume", errno.EBUSY),
    ],
)
def test_without_a_step_the_chips_do_not_come_up(array, step, number):
    with array(step) as boards:
        assert errno_of(boards.start) == number


def test_one_stage_out_of_turn_loses_the_phase_silently(array):
    with array() as boards:
        boards.restart()
        for board in boards.boards:
            board.write(PHY, "jesd204_fsm_resume", 1)
        boards.resume()
        assert boards.status("state") == ["opt_post_running_stage"] * 2
        assert not is_coherent(boards)


@pytest.mark.parametrize("wait", ["hw.lab.jesd.LOCK_S", "hw.lab.cores.FIFO_FILL_S"])
def test_a_wait_that_is_too_short_spoils_the_array(array, wait, monkeypatch):
    monkeypatch.setattr(wait, 1000)
    with array() as boards:
        boards.start()
        assert not is_coherent(boards)


@pytest.mark.parametrize("mistake", ["arm again", "start by hand", "no FIFO", "stray pulse"])
def test_boards_that_do_not_start_from_one_pulse_are_apart(array, mistake):
    with array() as boards:
        boards.start()
        if mistake == "no FIFO":
            boards.write(mistake, TX, "debug pl_ddr_fifo_enable", 0)
        if mistake == "stray pulse":
            boards.lab.inject("tx2", "stray-pulse")
        boards.load()
        if mistake == "start by hand":
            boards.write(mistake, TX, "sync_start_enable", "trigger_manual")
        boards.pulse()
        if mistake == "arm again":
            boards.write(mistake, TX, "sync_start_enable", "arm")
            boards.pulse()
        assert boards.measure()[0] != 0


def test_a_missed_pulse_leaves_a_board_mute_and_the_next_pulse_starts_it_late(array):
    with array() as boards:
        boards.start()
        boards.lab.inject("tx2", "missed-pulse")
        assert boards.play() is None
        assert [each.read(TX, "sync_start_enable") for each in boards.boards] == ["disarm", "arm"]
        boards.pulse()
        assert boards.measure()[0] != 0


def test_a_slip_and_a_phase_step_last(array):
    with array() as boards:
        boards.start()
        before = boards.play()
        boards.lab.inject("tx2", "slip")
        boards.lab.inject("tx2", "phase-step")
        for _ in range(2):
            after = boards.play()
            assert (after[0], turn_deg(before, after)) == (1, pytest.approx(20, abs=5))


def test_a_state_machine_can_fail_or_never_end(array):
    with array() as boards:
        boards.lab.inject("tx2", "fsm-error", after=3)
        assert errno_of(boards.start) == errno.EFAULT
        assert boards.status("error") == ["0", str(-errno.EFAULT)]
        boards.lab.inject("tx2", "fsm-stall", after=8)
        boards.restart()
        boards.resume()
        assert boards.status("state") == ["opt_post_running_stage", "opt_setup_stage4"]
        assert boards.status("paused") == boards.status("error") == ["0"] * 2


def test_a_board_that_is_lost_cannot_be_reached_again(libiio):
    with lab_for(settings()) as lab, Client(libiio[1], lab, "tx") as client:
        lab.inject("tx", "lost")
        errno_of(client.write, "ad9361-phy", "ensm_mode", "fdd")
        errno_of(libiio[0].Context, lab.radio.devices["tx"].uri)
        assert libiio[0].Context(lab.radio.devices["rx"].uri).attrs["hw_serial"] == "virtual-2"


def test_a_channel_with_doppler_moves_in_real_time(monkeypatch):
    clock = iter([100.0, 100.25])
    monkeypatch.setattr("hw.lab.medium.time", SimpleNamespace(perf_counter=lambda: next(clock)))
    channel = ChannelSettings(model="rayleigh", doppler_hz=1)
    with virtual_lab(settings(), channel, tx_ports=1) as lab:
        assert board_of(lab)._medium.now_s() == 0.25
