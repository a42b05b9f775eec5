"""The doctor's figures for beams, against a phase error whose effect is known in closed form."""

import numpy as np
import pytest

from baseband.experiments.doctor.diagnose import diagnose
from baseband.scenario.loading import load_scenario
from hw import Backend, Burst
from tests.hw.benches import brief_doctor  # noqa: F401

pytestmark = pytest.mark.usefixtures("brief_doctor")


class DriftingPort(Backend):
    """Two ports in sum at user 1 and in difference at user 2. One rotates with each buffer."""

    def __init__(self, scenario, step_deg):
        super().__init__(2, 3, 1, scenario.radio.sample_rate_hz)
        self.step, self.phase = np.deg2rad(step_deg), 0.0
        self.deviation = 10 ** (-(scenario.channel.snr_db + 12) / 20) / np.sqrt(2)
        self.rng = np.random.default_rng(scenario.seed)
        self.stop()

    def transmit(self, samples):
        self.phase += self.step
        channel = np.array([[1, 1], [1, -1], [1, 0.5j]]) * [1, np.exp(1j * self.phase)]
        self.arriving = channel @ samples

    def receive(self, count):
        noise = self.rng.normal(scale=self.deviation, size=(3, 1, 2 * count)).view(complex)
        return [Burst(np.resize(self.arriving[user], count) + noise[user]) for user in range(3)]

    def stop(self):
        self.arriving = np.zeros((3, 1))


def doctor(step_deg, **keys):
    plain = {
        "radio.backend": lambda scenario: DriftingPort(scenario, step_deg),
        "pattern.power": "fixed-ratio",
        "waveform.symbols": 4,
    }
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    result = diagnose(load_scenario("pluto-2x3", plain | keys), transmit=True)
    return result, {finding.check: finding.status for finding in result.findings}


def null_db(errors_deg):
    half = np.deg2rad(errors_deg) / 2
    return 10 * np.log10(np.sum(np.cos(half) ** 2) / np.sum(np.sin(half) ** 2))


@pytest.mark.parametrize(
    ("step_deg", "interval", "good", "verdicts"),
    [
        (3, 2, 6, ("ok", "ok", "ok")),
        (9.5, 2, 3, ("ok", "warning", "warning")),
        (9.5, 4, 3, ("ok", "warning", "failed")),
        (25, 1, 1, ("warning", "warning", "warning")),
        (60, 1, 0, ("failed", "failed", "failed")),
    ],
)
def test_the_figures_are_those_of_the_phase_error(step_deg, interval, good, verdicts):
    result, found = doctor(step_deg, waveform__sounding_interval=interval)
    beams = result.beams
    assert beams.port_phase_deg == pytest.approx(step_deg, abs=0.2)
    assert beams.null_depth_db == pytest.approx(
        null_db(step_deg * np.arange(1, interval + 1)), abs=0.3
    )
    # The null is 10 dB deep at 35°.
    assert beams.good_frames == good
    assert (beams.good_for_s >= beams.loop_delay_s) == (good >= interval)
    assert tuple(found[check] for check in ("port phase", "null depth", "sounding")) == verdicts
    if "failed" in verdicts:
        assert result.ready is False


def test_noise_is_not_taken_for_a_leak():
    result, found = doctor(0, channel__snr_db=6)
    assert [found[check] for check in ("port phase", "null depth", "sounding")] == ["ok"] * 3
    assert result.beams.good_frames == result.beams.frames_probed


def test_beams_without_nulls_still_need_steady_ports():
    result, found = doctor(60, pattern__beamformer="rzf", channel__snr_db=20)
    assert (found["port phase"], result.ready) == ("failed", False)


def test_an_interval_longer_than_the_probe_is_not_vouched_for():
    result, found = doctor(0, waveform__sounding_interval=100)
    assert (result.beams.good_frames, found["sounding"]) == (32, "warning")


def test_the_advised_sounding_interval_works():
    result, _ = doctor(7.5, waveform__sounding_interval=6)
    (advice,) = (finding.detail for finding in result.findings if finding.check == "sounding")
    assert advice.endswith("set waveform.sounding_interval = 2")
    assert doctor(7.5, waveform__sounding_interval=2)[1]["sounding"] == "ok"
