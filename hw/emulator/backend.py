"""The backend that needs no hardware."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from hw.backend import Backend, Burst, Conditions, TimedBurst, checked_waveform
from hw.channels.settings import ChannelSettings, channel_model
from hw.emulator.air import Air
from hw.emulator.frontend import Frontend, clipped_share
from hw.emulator.impairments import Impairments
from hw.errors import SettingError
from hw.phasors import Samples
from hw.radio_settings import RadioSettings, UserPorts


@dataclass
class _Device:
    """One receiver. Each port in use has the channel of the first ``(user, antenna)`` on it."""

    frontend: Frontend
    antennas: dict[int, tuple[int, int]] = field(default_factory=dict)


class Emulator(Backend):
    """A channel model, noise, and the faults of real radios.

    Each receiver sets its gain for each burst, to keep the samples ``adc_backoff_db`` below full
    scale, and gives whole ADC counts.

    Args:
        radio: The carrier, the sample rate, and which users share a device or a port.
        reference_power: The transmitted power, summed over the ports and with 1 as full scale,
            that ``channel.snr_db`` refers to. The noise on each sample is that much below it.
        clusters: The TX ports and the users form this many equal runs, as in ``array.clusters``.

    >>> with Emulator(tx_ports=2, users=3) as backend:
    ...     backend.transmit(np.zeros((2, 100)))
    ...     [burst.samples.shape for burst in backend.receive(250)]
    [(1, 250), (1, 250), (1, 250)]
    """

    def __init__(
        self,
        tx_ports: int,
        users: int,
        rx_antennas: int = 1,
        *,
        channel: ChannelSettings | None = None,
        impairments: Impairments | None = None,
        radio: RadioSettings | None = None,
        reference_power: float = 1.0,
        seed: int = 1,
        clusters: int = 1,
    ) -> None:
        channel = channel or ChannelSettings()
        impairments = impairments or Impairments()
        radio = radio or RadioSettings()
        super().__init__(tx_ports, users, rx_antennas, radio.sample_rate_hz)
        self.conditions = Conditions(channel, impairments, reference_power)
        self._carrier_hz = radio.carrier_hz
        self._noise_variance = reference_power * 10 ** (-channel.snr_db / 10)
        self._stale_bursts = impairments.stale_bursts
        self._rng = np.random.default_rng([seed, 2])
        model = channel_model(channel, (users, rx_antennas, tx_ports), radio, clusters)
        self.fading = model.fading
        self._air = Air(model, impairments, tap_rate_hz=radio.sample_rate_hz, seed=seed)
        self._wiring = _wiring(radio, users, rx_antennas)
        self._devices: dict[str, _Device] = {}
        for user, wired in enumerate(self._wiring):
            frontend = Frontend.of_user(
                impairments, user, loopback=wired.device in radio.transmitters
            )
            receiver = self._devices.setdefault(wired.device, _Device(frontend))
            for antenna, port in enumerate(wired.ports):
                receiver.antennas.setdefault(port, (user, antenna))
        self._blocks = 0
        self._time_s = 0.0
        self._next_start_s: float | None = None
        self._pending: tuple[Samples, float | None] | None = None
        self._stale_left = 0

    def start_at(self, time_s: float) -> None:
        """Let every copy of the next waveform see the channel from ``time_s`` on.

        Time counts from ``next_block``. Bursts then take no time, so the channel jumps back where
        one copy follows another. Without this call, time runs on with each burst.
        """
        if not 0 <= time_s < math.inf:
            raise SettingError(f"time_s must be finite and at least 0, not {time_s}")
        self._time_s = self._next_start_s = float(time_s)

    def transmit(self, samples: ArrayLike) -> None:
        self._pending = checked_waveform(samples, self.tx_ports), self._next_start_s
        self._next_start_s = None
        self._stale_left = self._stale_bursts

    def receive(self, count: int) -> list[Burst]:
        if count < 1:
            raise SettingError(f"count must be at least 1, not {count}")
        if self._stale_left:
            self._stale_left -= 1
        elif self._pending is not None:
            waveform, copy_start_s = self._pending
            self._air.play(waveform, self.sample_rate_hz, copy_start_s)
            self._pending = None
        taken = {name: self._take(receiver, count) for name, receiver in self._devices.items()}
        latest_start_s = self._pending[1] if self._pending else self._air.copy_start_s
        if latest_start_s is None:
            self._time_s += count / self.sample_rate_hz
        bursts = []
        for wired in self._wiring:
            ports, burst = list(self._devices[wired.device].antennas), taken[wired.device]
            samples = burst.samples
            if len(self._devices) < self.users or list(wired.ports) != ports:
                samples = samples[[ports.index(port) for port in wired.ports]]
            clipped = clipped_share(samples, burst.full_scale)
            bursts.append(replace(burst, samples=samples, clipped=clipped))
        return bursts

    def stop(self) -> None:
        self.transmit(np.zeros((self.tx_ports, 1)))
        self._stale_left = 0

    def next_block(self) -> None:
        self._air.draw_block(self._blocks)
        self._blocks += 1
        self._time_s = 0.0

    def describe(self) -> dict[str, object]:
        return {"name": "emulator", "emulated": True}

    def true_channel(self, frequencies_hz: ArrayLike, times_s: ArrayLike | None = None) -> Samples:
        """The channel ``[frequencies, users, rx, tx]``, for runs with perfect CSI.

        It leaves out each receiver's own delay, gain and phase.

        Args:
            times_s: The time since ``next_block``, or one time for each user. By default it is
                now, which after ``start_at`` is the start of the waveform.
        """
        incoming = [
            [self._devices[wired.device].antennas[port] for port in wired.ports]
            for wired in self._wiring
        ]
        users, antennas = np.moveaxis(np.array(incoming), -1, 0)
        times_s = self._time_s if times_s is None else times_s
        response = self._air.response(np.asarray(frequencies_hz, dtype=float), times_s)
        return response[:, users, antennas]

    def _take(self, receiver: _Device, count: int) -> Burst:
        """One burst on all of a receiver's ports."""
        frontend = receiver.frontend
        rate_hz = self.sample_rate_hz * frontend.clock_ratio
        period_s = self._air.period_s
        delay_s = (
            self._rng.random() * period_s
            if frontend.delay_samples is None
            else frontend.delay_samples / self.sample_rate_hz
        )
        copy_start_s = self._air.copy_start_s
        if copy_start_s is None:
            start_s = self._time_s + (-delay_s - self._time_s) % period_s
        else:
            start_s = copy_start_s + -delay_s % period_s
        incoming = self._air.receive(list(receiver.antennas.values()), start_s, rate_hz, count)
        offset_hz = frontend.carrier_offset_hz(self._carrier_hz)
        mixed = frontend.downconvert(incoming, offset_hz, rate_hz, self._noise_variance, self._rng)
        parts = mixed.view(np.float32)
        rms = np.sqrt(np.vdot(parts, parts) / mixed.size)
        gain = 10 ** (-frontend.adc_backoff_db / 20) / max(float(rms), 1e-20)
        counts, gain_db = frontend.digitise(mixed, gain), float(20 * np.log10(gain))
        if not self._air.drop.doppler_hz:
            return Burst(counts, frontend.full_scale, gain_db)
        burst = TimedBurst(counts, frontend.full_scale, gain_db, start_s=start_s, rate_hz=rate_hz)
        if copy_start_s is None:
            return burst
        return replace(burst, copy_start_s=copy_start_s, period_s=period_s)


def _wiring(radio: RadioSettings, users: int, rx_antennas: int) -> tuple[UserPorts, ...]:
    """Each user's device and ports: as listed, or else a receiver of its own."""
    if not radio.users:
        ports = tuple(range(1, rx_antennas + 1))
        return tuple(UserPorts(device=str(user), ports=ports) for user in range(users))
    if [len(wired.ports) for wired in radio.users] != [rx_antennas] * users:
        raise SettingError(
            f"radio.users must list {users} users with {rx_antennas} port(s) each, to agree with "
            "[array]; or set radio.users = [] to give each user an emulated receiver of its own"
        )
    return radio.users
