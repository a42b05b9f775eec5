"""The emulator's channel, from the transmitter's ports to each receiver's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hw.channels.settings import ChannelSettings, channel_model
from hw.emulator.air import Air
from hw.emulator.chirp_z import Samples
from hw.emulator.impairments import Impairments
from hw.phasors import phasor
from hw.radio_settings import RadioSettings


@dataclass(frozen=True, eq=False)
class Emission:
    """What a board's TX ports are doing at one moment.

    Attributes:
        waveform: ``[ports, length]``, repeating, with 1 as the DAC's full scale.
        gains: Each port's complex amplitude: 1 at a gain of 0 dB, and 0 if it is powered down.
    """

    waveform: Samples
    rate_hz: float
    gains: Samples
    carriers_hz: NDArray[np.float64]

    @property
    def is_silent(self) -> bool:
        """Whether no port sends any signal."""
        return not self.waveform[self.gains != 0].any()


class Medium:
    """A channel that is constant, as on a bench, except for the Doppler of ``multipath``.

    Amplitudes are scaled so that the reference power at ``radio.tx_gain_db`` arrives as 1.

    Attributes:
        on_air: What the array emits now. The lab sets this once it has made the boards.
    """

    on_air: Callable[[], Emission]

    def __init__(
        self,
        radio: RadioSettings,
        channel: ChannelSettings,
        impairments: Impairments,
        *,
        tx_ports: int,
        seed: int,
        reference_power: float,
    ) -> None:
        users = len(radio.users)
        rx_antennas = len(radio.users[0].ports)
        self.air = Air(
            channel_model(channel, users, rx_antennas, tx_ports, radio.sample_rate_hz),
            impairments,
            tap_rate_hz=radio.sample_rate_hz,
            seed=seed,
        )
        self.noise_per_hz = 10 ** (-channel.snr_db / 10) / radio.sample_rate_hz
        self.sample_rate_hz = radio.sample_rate_hz
        self._tx_ports = tx_ports
        self._scale = 10 ** (-radio.tx_gain_db / 20) / np.sqrt(reference_power)
        self._playing: tuple[Samples, float, bytes] | None = None

    def receive(
        self,
        emission: Emission,
        antennas: list[tuple[int, int]],
        tuned_hz: NDArray[np.float64],
        start_s: float,
        rate_hz: float,
        count: int,
    ) -> Samples:
        """``[antennas, count]`` without noise, at ``(user, antenna)`` pairs tuned to ``tuned_hz``.

        An antenna that is tuned more than half its rate away from a carrier receives none of it.
        """
        incoming = np.zeros((len(antennas), count), np.complex64)
        carriers_hz = emission.carriers_hz[: self._tx_ports]
        gains = emission.gains[: self._tx_ports] * np.float32(self._scale)
        for carrier_hz in np.unique(carriers_hz[gains != 0]):
            offsets_hz = carrier_hz - tuned_hz
            in_band = np.abs(offsets_hz) < rate_hz / 2
            if in_band.any():
                self._play(emission, gains * (carriers_hz == carrier_hz))
                arriving = self.air.receive(antennas, start_s, rate_hz, count)
                if offsets_hz.any():
                    arriving *= phasor(np.outer(offsets_hz / rate_hz, np.arange(count)))
                incoming[in_band] += arriving[in_band]
        return incoming

    def _play(self, emission: Emission, gains: Samples) -> None:
        """Put a waveform on the air, unless it is there already: each receiver asks in turn."""
        state = (emission.rate_hz, gains.tobytes())
        playing = self._playing
        if playing is None or playing[0] is not emission.waveform or playing[1:] != state:
            self.air.play(emission.waveform[: self._tx_ports] * gains[:, None], emission.rate_hz)
            self._playing = (emission.waveform, *state)
