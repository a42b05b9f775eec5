"""The doctor tells slips, steps in phase and a moving channel apart, and gives each its size."""

import numpy as np
import pytest
from scipy.special import j0

from baseband.experiments.doctor.chirp import CHIRP_SAMPLES, board_offsets, chirp_parts
from baseband.experiments.doctor.coherence import check_coherence
from baseband.experiments.doctor.diagnose import diagnose
from baseband.experiments.doctor.port_steps import port_steps
from baseband.experiments.doctor.results import DoctorResult
from baseband.link.bench import BACKENDS, Bench
from baseband.scenario.loading import load_scenario
from baseband.waveform.layout import FrameLayout
from hw import Adrv9009, Backend
from tests.hw.benches import libiio, no_waits  # noqa: F401

# Two boards of four ports, and two users with an antenna each and a clock of their own.
TWO_BOARDS = {
    "array.tx_antennas": 8,
    "radio.transmitters": ["tx", "tx2"],
    "radio.devices.tx.board": "zu11eg",
    "radio.devices.tx2.board": "zu11eg",
    "radio.users": [{"device": "rx1", "ports": [1]}, {"device": "rx1", "ports": [2]}],
    "array.users": 2,
    "waveform.fft_size": 64,
    "waveform.cyclic_prefix": 16,
}
SECOND_BOARD = [4, 5, 6, 7]


@pytest.fixture(autouse=True)
def few_soundings(monkeypatch):
    monkeypatch.setattr("baseband.experiments.doctor.coherence._SOUNDINGS_OF_SEVERAL", 4)


class Unsteady(Backend):
    """The emulator, with some ports delayed and turned from the given waveform or burst on."""

    def __init__(self, scenario, ports=(), slip=0, step_deg=0, waveform=np.inf, burst=np.inf):
        self.inner = inner = BACKENDS["emulator"](scenario)
        super().__init__(inner.tx_ports, inner.users, inner.rx_antennas, inner.sample_rate_hz)
        self.ports, self.slip, self.turn = list(ports), slip, np.exp(1j * np.deg2rad(step_deg))
        self.waveforms_left, self.bursts_left = waveform, burst

    def transmit(self, samples):
        self.waveforms_left -= 1
        self.samples = np.array(samples)
        self.play()

    def receive(self, count):
        self.bursts_left -= 1
        if not self.bursts_left:
            self.play()
        return self.inner.receive(count)

    def play(self):
        spectra = np.fft.fft(self.samples)
        if min(self.waveforms_left, self.bursts_left) <= 0:
            delay = np.exp(-2j * np.pi * self.slip * np.fft.fftfreq(spectra.shape[1]))
            spectra[self.ports] *= self.turn * delay
        self.inner.transmit(np.fft.ifft(spectra))

    def stop(self):
        self.inner.stop()


def scenario_with(keys):
    return load_scenario("adrv9009-2x3", TWO_BOARDS | keys)


def measure(scenario, backend, interval_s=0.0):
    """The figures, and each finding that is not "ok"."""
    result = DoctorResult(seed=scenario.seed, scenario=scenario)
    steady = check_coherence(scenario, backend, interval_s, result)
    found = {each.check: each for each in result.findings if each.status != "ok"}
    assert steady == all(each.status != "failed" for each in found.values())
    return result.beams, found


def unsteady(keys=None, **fault):
    scenario = scenario_with({"channel.snr_db": 30} | (keys or {}))
    return measure(scenario, Unsteady(scenario, **fault))


@pytest.mark.parametrize(
    ("fault", "check", "status", "figure", "size"),
    [
        ({"ports": [2], "slip": 1}, "port slip", "failed", "port_slip_samples", 1),
        ({"ports": [5], "step_deg": 20}, "port phase", "warning", "port_step_deg", 20),
        ({"ports": SECOND_BOARD, "slip": -3}, "board slip", "failed", "board_slip_samples", 3),
        # One DAC sample at 245.76 MS/s.
        (
            {"ports": SECOND_BOARD, "slip": 1 / 8},
            "board slip",
            "warning",
            "board_slip_samples",
            1 / 8,
        ),
        ({"ports": SECOND_BOARD, "step_deg": 8}, "board phase", "warning", "board_step_deg", 8),
        ({"ports": SECOND_BOARD, "step_deg": 150}, "board phase", "failed", "board_step_deg", 150),
    ],
)
def test_one_fault_gives_one_finding_with_its_size(fault, check, status, figure, size):
    beams, found = unsteady(waveform=3, **fault)
    assert {name: each.status for name, each in found.items()} == {check: status}
    assert "when a buffer starts" in found[check].detail
    assert getattr(beams, figure) == pytest.approx(size, rel=0.15)


def test_a_step_while_one_buffer_plays_is_not_blamed_on_its_start():
    _, found = unsteady(ports=SECOND_BOARD, step_deg=40, burst=6)
    assert list(found) == ["board phase"]
    assert "even while one buffer plays" in found["board phase"].detail


@pytest.mark.parametrize(
    ("offset", "waveform", "failures"), [(5, 0, []), (-700, 3, ["board offset"])]
)
def test_an_offset_counts_only_outside_the_cyclic_prefix(offset, waveform, failures):
    beams, found = unsteady(ports=SECOND_BOARD, slip=offset, waveform=waveform)
    assert beams.board_offset_samples == pytest.approx(offset, abs=1)
    assert list(found) == failures


@pytest.mark.parametrize("cycles", [0, 0.0013, -0.02])
def test_the_offsets_need_no_correction_of_the_carrier(cycles):
    first, second, _ = chirp_parts(3)
    samples = np.tile(np.roll(first, 3000) + 0.1j * np.roll(second, 3123), 2)
    noise = np.random.default_rng(1).normal(0, 0.05, (2 * CHIRP_SAMPLES, 2)) @ [1, 1j]
    samples = samples * np.exp(2j * np.pi * cycles * np.arange(len(samples))) + noise
    assert board_offsets(samples[None], 3) == pytest.approx([0, 123, np.nan], abs=1, nan_ok=True)


def test_a_moving_channel_is_no_fault_of_the_ports():
    scenario = scenario_with({"channel.snr_db": 30, "channel.doppler_hz": 0.5})
    _, found = measure(scenario, BACKENDS["emulator"](scenario), interval_s=0.1)
    assert [name for name, each in found.items() if each.status != "skipped"] == ["channel motion"]


def test_the_motion_is_the_share_of_the_channel_that_changed():
    layout, change = FrameLayout(64, 16), 0.05
    rng = np.random.default_rng(1)
    first, new = rng.normal(size=(2, 16, 4, 8, 1, 2)) @ [1, 1j]
    soundings = np.array([first, (1 - change) ** 0.5 * first + change**0.5 * new])
    steps = port_steps(soundings * np.ones(len(layout.data)), layout)
    # 7 phases and 16 complex gains are fitted to 1024 real values. 512 draws scatter by 4.4%.
    assert steps.motion == pytest.approx(change * (1 - 39 / 1024), rel=0.14)
    assert not steps.is_real("phase").any()


@pytest.mark.usefixtures("libiio", "no_waits")
def test_a_slip_of_one_dac_sample_is_found_on_virtual_boards(monkeypatch):
    monkeypatch.setattr("hw.radios.jesd204._CLOCK_PAUSE_S", 0)
    scenario = scenario_with({})
    with Bench.open_lab(scenario) as lab, Adrv9009(lab.radio, 8) as backend:
        lab.inject("tx2", "slip", after=2)
        beams, found = measure(scenario, backend)
    assert list(found) == ["board slip"]
    assert beams.board_slip_samples == pytest.approx(30.72 / 245.76, abs=0.01)


@pytest.mark.parametrize(
    ("seed", "snr_db", "model"), [(1, 3, "rayleigh"), (2, 15, "multipath"), (3, 50, "rayleigh")]
)
def test_a_healthy_array_raises_no_alarm(seed, snr_db, model):
    _, found = unsteady({"seed": seed, "channel.snr_db": snr_db, "channel.model": model})
    assert {each.status for each in found.values()} <= {"skipped"}


@pytest.mark.parametrize(("delay_s", "interval"), [(0.15, 2), (0, 40)])
def test_the_emulators_own_delay_is_found_again(delay_s, interval):
    keys = {"link.feedback_delay_s": delay_s, "waveform.sounding_interval": interval}
    result = diagnose(load_scenario("pluto-1x2", keys | {"waveform.symbols": 2}), transmit=True)
    assert result.feedback_delay_s == delay_s
    assert delay_s < result.sounding_age_s < delay_s + 0.02
    leakage = 1 - j0(2 * np.pi * result.max_doppler_hz * result.sounding_age_s) ** 2
    assert leakage == pytest.approx(0.1, rel=0.02)
