"""The backend that needs no hardware."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hw.backend import Backend, Burst, Conditions, checked_waveform
from hw.channels.settings import ChannelSettings, channel_model
from hw.emulator.air import Air
from hw.emulator.frontend import clipped_share
from hw.emulator.impairments import Impairments
from hw.emulator.wiring import Wiring
from hw.errors import SettingError
from hw.phasors import Samples
from hw.radio_settings import RadioSettings


class Emulator(Backend):
    """A backend with a channel model, noise, and the faults of real radios.

    Each receiver gives whole ADC counts. It sets its gain for each burst, so that the samples are
    ``impairments.adc_backoff_db`` below full scale.

    Args:
        tx_ports: The number of TX antennas.
        users: The number of users.
        rx_antennas: The number of RX antennas of each user.
        channel: The channel model and the SNR. The default is Rayleigh fading at 40 dB.
        impairments: The faults of the radios. The default is none.
        radio: The carrier, the sample rate, and which users share a device or a port.
        reference_power: The TX power that ``channel.snr_db`` refers to, summed over the ports and
            with 1 as full scale. The noise variance is ``reference_power · 10^(−snr_db / 10)``.
        seed: The seed of the channels, the noise and the errors of the TX ports.
        clusters: The number of antenna clusters, for ``channel.cross_gain_db``.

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
        self._rng = np.random.default_rng([seed, 2])
        model = channel_model(channel, (users, rx_antennas, tx_ports), radio, clusters)
        self.fading = model.fading
        self._air = Air(model, impairments, tap_rate_hz=radio.sample_rate_hz, seed=seed)
        self._wiring = wiring = Wiring(radio, users, rx_antennas)
        self._frontends = {name: wiring.frontend(name, impairments) for name in wiring.antennas}
        self._blocks = 0
        self._time_s = 0.0
        self._next_start_s: float | None = None
        self._pending: tuple[Samples, float | None] | None = None
        self._stale_left = 0

    def start_at(self, time_s: float) -> None:
        """Set the channel's time, in seconds since ``next_block``.

        Every copy of the next waveform then starts at this time, however many bursts are taken.
        Without this call, the time advances with each burst.
        """
        if not 0 <= time_s < math.inf:
            raise SettingError(f"time_s must be finite and at least 0, not {time_s}")
        self._time_s = self._next_start_s = float(time_s)

    def transmit(self, samples: ArrayLike) -> None:
        self._pending = checked_waveform(samples, self.tx_ports), self._next_start_s
        self._next_start_s = None
        self._stale_left = self.conditions.impairments.stale_bursts

    def receive(self, count: int) -> list[Burst]:
        if count < 1:
            raise SettingError(f"count must be at least 1, not {count}")
        if self._stale_left:
            self._stale_left -= 1
        elif self._pending is not None:
            waveform, copy_start_s = self._pending
            self._air.play(waveform, self.sample_rate_hz, copy_start_s)
            self._pending = None
        by_device = {device: self._device_burst(device, count) for device in self._frontends}
        if self._air.copy_start_s is None:
            self._time_s += count / self.sample_rate_hz
        bursts = []
        for place in self._wiring.places:
            ports, burst = list(self._wiring.antennas[place.device]), by_device[place.device]
            samples = burst.samples
            if len(by_device) < self.users or list(place.ports) != ports:
                samples = samples[[ports.index(port) for port in place.ports]]
            clipped = clipped_share(samples, burst.full_scale)
            bursts.append(replace(burst, samples=samples, clipped=clipped))
        return bursts

    def stop(self) -> None:
        self.transmit(np.zeros((self.tx_ports, 1)))
        self._stale_left = 0

    def next_block(self) -> None:
        self._air.select_block(self._blocks)
        self._blocks += 1
        self._time_s = 0.0

    def describe(self) -> dict[str, object]:
        return {"name": "emulator", "emulated": True}

    def true_channel(self, frequencies_hz: ArrayLike) -> Samples:
        """The channel ``[frequencies, users, rx, tx]`` now, which ``start_at`` can set.

        It does not include the receivers' delays, gains and phases.
        """
        response = self._air.response(np.asarray(frequencies_hz, dtype=float), self._time_s)
        return self._wiring.as_wired(response)

    def _device_burst(self, device: str, count: int) -> Burst:
        """One burst on all ports of a device."""
        frontend, period_s = self._frontends[device], self._air.period_s
        rate_hz = self.sample_rate_hz * frontend.clock_ratio
        if frontend.delay_samples is None:
            delay_s = self._rng.random() * period_s
        else:
            delay_s = frontend.delay_samples / self.sample_rate_hz
        start_s = self._time_s + (-delay_s - self._time_s) % period_s
        antennas = list(self._wiring.antennas[device].values())
        incoming = self._air.receive(antennas, start_s, rate_hz, count)
        offset_hz = frontend.carrier_offset_hz(self._carrier_hz)
        mixed = frontend.downconvert(incoming, offset_hz, rate_hz, self._noise_variance, self._rng)
        parts = mixed.view(np.float32)
        rms = np.sqrt(np.vdot(parts, parts) / mixed.size)
        gain = 10 ** (-frontend.adc_backoff_db / 20) / max(float(rms), 1e-20)
        return Burst(frontend.digitise(mixed, gain), frontend.full_scale, 20 * math.log10(gain))
