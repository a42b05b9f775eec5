"""The one interface between the baseband and whatever carries its samples."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hw.errors import SettingError

if TYPE_CHECKING:
    from hw.channels.settings import ChannelSettings
    from hw.emulator.impairments import Impairments


@dataclass(frozen=True)
class Burst:
    """Contiguous samples from one user's antennas, with unknown delay, gain, phase and clock.

    Attributes:
        samples: ``[antennas, count]``. A converter's samples are whole ADC counts.
        full_scale: The size of I or Q at which the converter clips.
        gain_db: The receive gain in force, if the backend knows it.
        clipped: The share of the converter's samples that reached full scale.
        overflow: Whether the radio reported that it dropped samples during this burst.
    """

    samples: NDArray[np.complex64]
    full_scale: float = 1.0
    gain_db: float | None = None
    clipped: float = 0.0
    overflow: bool = False

    def __post_init__(self) -> None:
        samples = np.ascontiguousarray(self.samples, dtype=np.complex64)
        object.__setattr__(self, "samples", samples)


@dataclass(frozen=True, kw_only=True)
class TimedBurst(Burst):
    """A burst through an emulated channel that moves.

    Attributes:
        start_s: The channel's time at the first sample.
        rate_hz: The receiver's true sample rate.
        copy_start_s: After ``start_at``, the time at which every copy of the waveform starts.
        period_s: After ``start_at``, the duration of one copy. Otherwise time never goes back.
    """

    start_s: float
    rate_hz: float
    copy_start_s: float = 0.0
    period_s: float = math.inf

    def times_s(self, samples: ArrayLike) -> NDArray[np.float64]:
        """The channel's time at these positions in the burst, as ``true_channel`` takes it."""
        elapsed_s = self.start_s - self.copy_start_s + np.asarray(samples) / self.rate_hz
        return self.copy_start_s + elapsed_s % self.period_s


class Backend(ABC):
    """A transmitter that repeats one waveform, and receivers that take bursts from it.

    Radios cannot stream at their full rate, so this is the shape that they all support. A burst
    starts anywhere in the repeating waveform, and may be stale: left in a buffer from before the
    last ``transmit``. The caller must prove from the samples which waveform it holds.

    A new backend implements ``transmit``, ``receive`` and ``stop``. Leaving a ``with`` block
    silences the transmitter and frees the backend.

    A backend may be able to do more: ``true_channel`` as the emulator has it allows perfect CSI,
    and ``set_tx_gain`` as the radios have it lets a sweep step the gain.

    Attributes:
        fading: Whether ``next_block`` draws another channel.
    """

    fading = False

    def __init__(self, tx_ports: int, users: int, rx_antennas: int, sample_rate_hz: float) -> None:
        self.tx_ports = tx_ports
        self.users = users
        self.rx_antennas = rx_antennas
        self.sample_rate_hz = sample_rate_hz

    @abstractmethod
    def transmit(self, samples: ArrayLike) -> None:
        """Repeat ``[tx_ports, length]`` samples until the next call. I and Q clip at ±1."""

    @abstractmethod
    def receive(self, count: int) -> list[Burst]:
        """Take ``count`` samples for each user. Users who share a port get the same samples."""

    @abstractmethod
    def stop(self) -> None:
        """Silence the transmitter. Safe to call at any time, and more than once."""

    def next_block(self) -> None:  # noqa: B027
        """Called before each sounding, so that an emulator can draw its next fading block."""

    def describe(self) -> dict[str, object]:
        """What carried the samples, as JSON values to store. It must work after ``close`` too."""
        return {"name": type(self).__name__}

    def close(self) -> None:
        """Silence the transmitter and free what the backend holds."""
        self.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@runtime_checkable
class SetsTxGain(Protocol):
    """A backend whose TX gain a sweep can step."""

    def set_tx_gain(self, gain_db: float) -> float | None:
        """Move to this gain. Return the gain that was reached, if it is known."""


@runtime_checkable
class KnowsTrueChannel(Protocol):
    """A backend that allows perfect CSI."""

    def true_channel(
        self, frequencies_hz: ArrayLike, times_s: ArrayLike | None = None
    ) -> NDArray[np.complex64]:
        """As ``Emulator.true_channel``. Only a backend that gives ``TimedBurst`` gets times."""


@runtime_checkable
class KeepsTime(Protocol):
    """A backend whose channel follows the link's time, however many bursts are taken."""

    def start_at(self, time_s: float) -> None:
        """Every copy of the next waveform starts this long after the start of the drop."""


class Conditions(NamedTuple):
    """What an emulator was built with."""

    channel: "ChannelSettings"
    impairments: "Impairments"
    reference_power: float


@runtime_checkable
class StatesConditions(Protocol):
    """A backend that says what it emulates, so that a result can state it."""

    conditions: Conditions


def checked_waveform(samples: ArrayLike, tx_ports: int) -> NDArray[np.complex64]:
    """A copy of ``samples`` as a DAC would play them: finite, one row a port, clipped at ±1."""
    waveform = np.array(samples, dtype=np.complex64, order="C")
    if waveform.ndim != 2 or waveform.shape[0] != tx_ports or waveform.shape[1] == 0:
        raise SettingError(
            f"samples must have the shape [{tx_ports}, length], one row for each TX port "
            f"(zeros for a silent one), not {list(waveform.shape)}"
        )
    parts = waveform.view(np.float32)
    if parts.min() >= -1 and parts.max() <= 1:  # NaN fails this too.
        return waveform
    if not np.isfinite(parts).all():
        raise SettingError("samples hold NaN or infinity, which a DAC would play as noise")
    np.clip(parts, -1, 1, out=parts)
    return waveform
