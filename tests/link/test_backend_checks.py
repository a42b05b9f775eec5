"""A run, a comparison and the doctor judge a backend alike."""

from dataclasses import replace

import numpy as np
import pytest

from baseband import compare_schemes, diagnose, load_scenario, run_link
from baseband.experiments.doctor.chirp import measure_offsets
from baseband.link.checks import emulation_warnings, reference_power
from hw import ChannelSettings, Emulator, Impairments, SettingError


@pytest.mark.parametrize(("offsets_hz", "warned"), [([2e6, 0], True), ([0, 2e6], False)])
def test_only_the_first_user_of_a_device_sets_its_carrier_offset(offsets_hz, warned):
    scenario = load_scenario("pluto-1x2", {"impairments.cfo_hz": offsets_hz, "waveform.symbols": 4})
    assert ("cfo-out-of-range" in [each.code for each in emulation_warnings(scenario)]) == warned
    assert [user.frames_lost for user in run_link(scenario, frames=1).users] == [warned] * 2


def test_users_that_do_not_fit_the_array_fail_the_doctor_as_they_fail_a_run():
    keys = {"array.tx_antennas": 4, "array.rx_antennas": 2, "waveform.symbols": 4}
    scenario = load_scenario("pluto-2x3", keys)
    with pytest.raises(SettingError, match=r"radio\.users must list") as refusal:
        run_link(scenario, frames=1)
    failed = [each.detail for each in diagnose(scenario).findings if each.status == "failed"]
    assert failed == [str(refusal.value)]
    # A backend that is given does not use radio.users.
    assert run_link(scenario, frames=1, backend=Emulator(4, 3, 2)).users[0].frames_found == 1


def test_a_comparison_warns_if_its_perfect_csi_is_not_perfect():
    class Untimed(Emulator):
        def __init__(self, scenario):
            power = reference_power(scenario)
            super().__init__(1, 1, channel=scenario.channel, reference_power=power)

        @property
        def start_at(self):
            raise AttributeError

    single = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}
    keys = {"link.csi": "perfect", "channel.doppler_hz": 100, "radio.backend": Untimed}
    result = compare_schemes(load_scenario(single, keys), 20, schemes="tdma", frames=1, workers=1)
    assert any("CSI is not perfect" in each for each in result.warnings)


def test_dropped_samples_are_not_taken_for_an_offset_between_boards():
    class Overflowing(Emulator):
        """Its first burst lacks 500 samples between the two ports' parts of the chirp."""

        has_overflowed = False

        def receive(self, count):
            (burst,) = super().receive(count + 500)
            if self.has_overflowed:
                return [replace(burst, samples=burst.samples[:, :count])]
            self.has_overflowed = True
            samples = np.delete(burst.samples, range(4800, 5300), axis=1)
            return [replace(burst, samples=samples, overflow=True)]

    faults = Impairments(delay_samples=3000)
    backend = Overflowing(2, 1, channel=ChannelSettings(model="awgn"), impairments=faults)
    assert measure_offsets(backend, [0, 1], backoff_db=12).tolist() == [0, 0]
