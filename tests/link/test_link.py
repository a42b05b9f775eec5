"""The whole link, against theory and against the symbol model."""

import re
import sys
from itertools import count

import numpy as np
import pytest
from scipy.stats import norm

from baseband import InputError, RunError, load_scenario, run_link
from baseband.scenario.guarded_backend import GuardedBackend
from baseband.scenario.loading import PRESETS
from benchmarks.waveform_loss import measure_loss
from hw import Backend, Burst, Emulator, RadioError
from hw.backend import KnowsTrueChannel, SetsTxGain, StatesConditions

SINGLE = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}


def link(source, frames, *overrides, **options):
    return run_link(load_scenario(source, overrides), frames=frames, **options)


class Wire(Backend):
    """A cable from one port to two users, with a hook to spoil each burst."""

    def __init__(self, spoil=lambda samples, call: Burst(samples)):
        super().__init__(1, 2, 1, 3.84e6)
        self.spoil, self.calls, self.waveform = spoil, 0, None

    def transmit(self, samples):
        self.waveform = samples

    def receive(self, count):
        self.calls += 1
        return [self.spoil(np.resize(self.waveform, (1, count)), self.calls)] * 2

    def stop(self):
        self.waveform = None


@pytest.mark.parametrize(("csi", "allowed_db"), [("perfect", 0.15), ("estimated", 0.3)])
def test_qpsk_in_awgn_meets_theory(csi, allowed_db):
    faults = ["impairments.clock_ppm=50", "impairments.dc_offset=0.05", "impairments.adc_bits=12"]
    result = link(SINGLE, 30, "channel.model=awgn", "channel.snr_db=7", f"link.csi={csi}", *faults)
    (user,) = result.users
    assert user.frames_lost == 0
    assert -0.1 < 7 - 20 * np.log10(norm.isf(user.ber)) < allowed_db
    assert user.snr_db == pytest.approx(7, abs=0.2)
    assert user.evm_db == pytest.approx(-7, abs=0.3)
    assert user.cfo_hz == pytest.approx(-120e3, abs=20)
    assert user.clock_ppm == pytest.approx(50, abs=2)


@pytest.mark.parametrize("preset", ["paper-3x5", "pluto-2x3"])
def test_the_real_receiver_loses_under_2_db_to_the_symbol_model(preset):
    keys = {"pattern.power": "fixed-ratio", "channel.snr_db": 28, "waveform.sounding_interval": 1}
    loss = measure_loss(preset, keys, 10)
    assert loss.lost == 0
    assert -0.5 < loss.loss_db < 2


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_gives_a_working_link(preset):
    result = link(preset, 1)
    assert result.warnings == []
    assert all(user.frames_found == 1 and user.ber < 1e-2 for user in result.users)


@pytest.mark.parametrize(
    "overrides",
    [
        ["link.modulation=[qpsk, 16qam, 64qam]", "pattern.mu=0.02", "link.detector=sic"],
        ["pattern.streams=independent", "link.detector=mmse-sic"],
        ["pattern.order=gain", "link.modulation=[64qam, qpsk, qpsk]", "pattern.mu=0.005"],
        ["channel.model=multipath", "channel.delay_spread_s=40e-9", "channel.doppler_hz=5"],
        ["pattern.power=sum-rate", "pattern.min_rate=3", "link.detector=sic"],
        ["channel.model=cell", "link.csi=perfect"],
    ],
    ids=["modulations", "independent", "gain order", "multipath", "sum-rate", "cell"],
)
def test_a_strong_link_has_no_errors(overrides):
    strong = ["channel.snr_db=70", "pattern.power=fixed-ratio", "impairments.phase_noise_hz=0"]
    result = link("adrv9009-4x2x3", 2, *strong, "waveform.symbols=16", *overrides)
    assert [(user.frames_found, user.errors) for user in result.users] == [(2, 0)] * 3


def test_independent_streams_carry_bits_on_each_beam_that_reaches_its_user():
    keys = ["pattern.streams=independent", "pattern.matrix=[[1,1,1],[1,0,1]]", "channel.snr_db=60"]
    result = link("adrv9009-4x2x3", 1, "pattern.power=fixed-ratio", *keys)
    assert [(u.bits, u.errors) for u in result.users] == [(12288, 0), (12288, 0), (2 * 12288, 0)]
    assert re.match("1 of the 5 independent streams .* zero forcing hides", result.warnings[0])


def test_the_seed_alone_decides_the_result():
    first, again, other = (
        link("pluto-2x3", 1, "channel.snr_db=15", "waveform.symbols=8", f"seed={s}")
        for s in (5, 5, 6)
    )
    assert first == again
    assert first.users != other.users


def test_stale_bursts_are_passed_over_and_never_scored():
    patient = link("pluto-1x2", 3, "impairments.stale_bursts=4")
    assert [(user.frames_found, user.errors) for user in patient.users] == [(3, 0)] * 2
    wire = Wire()
    wire.transmit = lambda samples: Wire.transmit(wire, samples) if wire.calls < 2 else None
    stuck = link("pluto-1x2", 2, backend=wire)
    assert [frame.status for frame in stuck.frames] == ["found", "found", "stale", "stale"]


@pytest.mark.parametrize("stale", [0, 1, 7])
def test_a_sounding_has_a_short_burst_and_still_outlasts_stale_data_frames(stale):
    """The stale bursts start just after a header, so a short one holds no header at all."""
    wire, counts, played = Wire(), [], []
    wire.transmit = played.append

    def receive(count):
        counts.append(count)
        waveform = played[-2] if 2 < len(counts) <= 2 + stale else played[-1]
        return [Burst(np.resize(np.roll(waveform, -1000), (1, count)))] * 2

    wire.receive = receive
    result = link("pluto-1x2", 2, "waveform.sounding_interval=1", backend=wire)
    assert not any("missed" in warning for warning in result.warnings)
    sounding, data = (waveform.shape[1] for waveform in played[:2])
    copies = np.divide(counts, [sounding, data, sounding, *[data] * stale, data])
    assert np.all((copies > 2) & (copies < 2.02))


def test_a_frame_that_is_not_found_is_lost_and_not_sent_again():
    wire = Wire(lambda samples, call: Burst(samples * (call != 2)))
    result = link("pluto-1x2", 2, backend=wire)
    assert [(user.frames_found, user.frames_lost) for user in result.users] == [(1, 1)] * 2
    assert "user 1 lost frames" in result.warnings[0]
    assert wire.calls == 3


def test_a_backend_that_gives_nan_loses_the_frame():
    def spoil(samples, call):
        samples[0, 6000::12_000] = np.nan if call == 2 else 0
        return Burst(samples)

    assert link("pluto-1x2", 1, backend=Wire(spoil)).users[0].frames_lost == 1


def test_an_overflowed_burst_is_never_scored():
    result = link("pluto-1x2", 1, backend=Wire(lambda samples, call: Burst(samples, overflow=True)))
    assert [frame.status for frame in result.frames] == ["overflow"] * 2
    assert result.users[0].ber is None
    assert "no frame found" in result.failure


def test_a_lost_radio_keeps_the_frames_so_far_and_silences_the_backend():
    def spoil(samples, call):
        if call == 4:
            raise RadioError("unplugged")
        return Burst(samples)

    wire = Wire(spoil)
    with pytest.raises(RunError, match="unplugged") as error:
        link("pluto-1x2", 5, backend=wire)
    assert error.value.result.users[0].frames_found == 2
    assert wire.waveform is None


@pytest.mark.parametrize(
    ("method", "call", "found"), [("transmit", 3, 1), ("receive", 3, 1), ("next_block", 2, 2)]
)
def test_sys_exit_in_a_backend_is_an_error_that_keeps_the_frames_so_far(method, call, found):
    wire, calls = Wire(), count(1)
    works = getattr(wire, method)
    setattr(wire, method, lambda *given: sys.exit(0) if next(calls) == call else works(*given))
    with pytest.raises(RunError, match=rf"Wire raised SystemExit \(0\).*in {method}") as error:
        link("pluto-1x2", 3, backend=wire)
    assert error.value.result.users[0].frames_found == found


def test_sys_exit_after_the_last_frame_loses_nothing():
    wire = Wire()
    wire.stop = wire.describe = sys.exit
    with pytest.raises(RunError, match="in stop") as error:
        link("pluto-1x2", 1, backend=wire)
    assert error.value.result.users[0].frames_found == 1
    assert any(
        "SystemExit" in each and "in describe" in each for each in error.value.result.warnings
    )


def test_a_guarded_backend_can_do_just_what_its_backend_can():
    class Wrapper:
        def __getattr__(self, name):
            return getattr(emulator, name)

    emulator, stepped = Emulator(1, 2), Wire()
    stepped.set_tx_gain = lambda gain_db: gain_db - 1
    protocols = SetsTxGain, KnowsTrueChannel, StatesConditions
    for backend, expected in [
        (Wire(), [False, False, False]),
        (stepped, [True, False, False]),
        (emulator, [False, True, True]),
        (Wrapper(), [False, True, True]),
    ]:
        assert [isinstance(GuardedBackend(backend, "it"), each) for each in protocols] == expected
    assert GuardedBackend(stepped, "it").set_tx_gain(-3) == -4


def test_clipping_at_either_converter_is_reported():
    result = link("pluto-1x2", 2, "waveform.backoff_db=3", "impairments.adc_backoff_db=2")
    # Gaussian I and Q, each at half of full scale, pass it 4.55% of the time.
    assert result.transmission.clipped == pytest.approx(1 - 0.9545**2, rel=0.1)
    assert result.transmission.backoff_db == pytest.approx(3.1, abs=0.2)
    assert any("DACs clipped" in warning for warning in result.warnings)
    assert any("ADC clipped" in warning for warning in result.warnings)


def test_a_user_without_power_is_not_served_and_has_no_ber():
    result = link("pluto-1x2", 2, "pattern.power=sum-rate")
    served, left_out = sorted(result.users, key=lambda user: user.frames_unserved)
    assert (served.frames_found, served.errors) == (2, 0)
    assert (left_out.frames_unserved, left_out.frames_lost, left_out.ber) == (2, 0, None)


def test_a_backend_must_fit_the_scenario():
    with pytest.raises(InputError, match=r"array\.users is 2"):
        link("pluto-1x2", 1, backend=Emulator(1, 3))
    with pytest.raises(InputError, match="only the emulator"):
        link("pluto-1x2", 1, "link.csi=perfect", backend=Wire())
