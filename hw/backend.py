"""The one interface between the baseband and whatever carries its samples."""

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
    """Consecutive samples from one user's antennas, as ``Backend.receive`` returns them.

    The delay, gain, phase and clock error may be anything, because the receiver estimates them.

    Attributes:
        samples: Complex I + jQ, ``[antennas, count]``, taken at the same instants on all antennas.
        full_scale: The value of I or Q at which the ADC clips. It is 1 for samples that are scaled
            to ±1, and 2048 for the whole counts of a 12-bit ADC.
        gain_db: The RX gain, if it is known. It must not change during a burst.
        clipped: The share of samples at full scale. If it is 0, it is found from the samples.
        overflow: Whether the radio dropped samples during this burst, in RX or in TX. Such a
            burst is taken again, and is never scored.
    """

    samples: NDArray[np.complex64]
    full_scale: float = 1.0
    gain_db: float | None = None
    clipped: float = 0.0
    overflow: bool = False

    def __post_init__(self) -> None:
        samples = np.ascontiguousarray(self.samples, dtype=np.complex64)
        object.__setattr__(self, "samples", samples)


class Backend(ABC):
    """A transmitter that repeats one waveform, and receivers that take bursts from it.

    To use another radio, such as a USRP, subclass this and write ``transmit``, ``receive`` and
    ``stop``. Give the class an ``__init__(self, scenario)`` that opens the radio, tunes it to
    ``scenario.radio.carrier_hz``, ``sample_rate_hz`` and ``tx_gain_db``, and calls this class's
    ``__init__``. Then set ``radio.backend = "file.py:Class"``.

    For each frame, the link calls ``transmit`` once and ``receive`` once or a few times. It calls
    ``next_block`` before each sounding, and ``close`` at the end, also after an error or Ctrl-C.
    All calls come from one thread. Raise ``RadioError`` for a fault of the radio; the run then
    ends and keeps its results.

    The TX ports must share a clock, start on the same sample, and keep their relative phases from
    a sounding to its data frames. The receivers need no synchronisation with the transmitter.

    One more method is optional. ``set_tx_gain(gain_db)`` sets the gain of all TX ports and returns
    the gain that was reached. SNR sweeps on a radio need it.

    Args:
        tx_ports: The number of TX antennas. It must equal ``array.tx_antennas``.
        users: The number of users. It must equal ``array.users``.
        rx_antennas: The antennas of each user. It must equal ``array.rx_antennas``.
        sample_rate_hz: The rate of all samples that ``transmit`` takes and ``receive`` gives.

    Attributes:
        fading: Whether ``next_block`` draws another channel. It is false for a radio.
    """

    fading = False

    def __init__(self, tx_ports: int, users: int, rx_antennas: int, sample_rate_hz: float) -> None:
        self.tx_ports = tx_ports
        self.users = users
        self.rx_antennas = rx_antennas
        self.sample_rate_hz = sample_rate_hz

    @abstractmethod
    def transmit(self, samples: ArrayLike) -> None:
        """Start to repeat a waveform without gaps, until the next ``transmit`` or ``stop``.

        Return once the waveform is on the air. A radio that has no cyclic buffer needs a thread
        that sends the waveform again and again, as one continuous stream.

        Args:
            samples: Complex, ``[tx_ports, length]``. I and Q have the DAC's full scale at ±1.
        """

    @abstractmethod
    def receive(self, count: int) -> list[Burst]:
        """Return one ``Burst`` of exactly ``[rx_antennas, count]`` samples for each user, in order.

        A burst may start anywhere in the repeating waveform. It should be taken after the last
        ``transmit``, so empty the radio's buffers first. The link detects a stale burst by its
        frame number, and asks again a few times. ``pdma doctor`` also calls this after ``stop``.
        """

    @abstractmethod
    def stop(self) -> None:
        """Silence the transmitter. This must be safe to call at any time, and more than once."""

    def next_block(self) -> None:  # noqa: B027
        """Called before each sounding, so that an emulator can draw its next fading block."""

    def describe(self) -> dict[str, object]:
        """JSON values that are stored with a result. This must work after ``close`` too.

        The link reads these keys if they are there: ``name``; ``emulated``, true if no real radio
        is used; ``warnings`` and ``faults``, lists of sentences; and ``bandwidth_hz``, the width
        of the narrowest analogue filter.
        """
        return {"name": type(self).__name__}

    def close(self) -> None:
        """Silence the transmitter and free the radio. Leaving a ``with`` block calls this."""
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

    def true_channel(self, frequencies_hz: ArrayLike) -> NDArray[np.complex64]:
        """The channel now, as ``Emulator.true_channel`` gives it."""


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
    """A copy of ``samples`` as a DAC would play them: finite, one row per port, clipped at ±1."""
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
