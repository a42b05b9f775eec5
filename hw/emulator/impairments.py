"""The ``[impairments]`` table: the faults of the emulated radios."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from hw.fields import Count, Decibels, Hertz, Number, Section


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


_EACH = (BeforeValidator(_as_list), Field(min_length=1))
_Backoff = Annotated[Decibels, Field(ge=-20, le=90)]


class Impairments(Section):
    """The faults of the emulated radios. The defaults are ideal radios with 16-bit converters.

    A receiver's key takes one value for all users, or a list whose values they take in turn.

    Attributes:
        clock_ppm: The error of a receiver's crystal. It moves the sample clock and the carrier.
        cfo_hz: A carrier offset in addition to that of the crystal.
        delay_samples: Where the waveform starts in a burst. By default it is random.
        phase_noise_hz: The 3 dB linewidth of the oscillator.
        dc_offset: The DC offset, as a share of full scale.
        tx_gain_error_db: The standard deviation of the TX ports' gains.
        stale_bursts: How many bursts after each ``transmit`` still hold the previous waveform.
    """

    clock_ppm: Annotated[tuple[Annotated[Number, Field(ge=-1000, le=1000)], ...], *_EACH] = (0.0,)
    cfo_hz: Annotated[tuple[Hertz, ...], *_EACH] = (0.0,)
    delay_samples: Annotated[tuple[Annotated[Number, Field(ge=0)], ...], *_EACH] | None = None
    phase_noise_hz: Annotated[tuple[Annotated[Hertz, Field(ge=0)], ...], *_EACH] = (0.0,)
    dc_offset: Annotated[tuple[Annotated[Number, Field(ge=0, le=1)], ...], *_EACH] = (0.0,)
    iq_gain_db: Annotated[tuple[Annotated[Decibels, Field(ge=-6, le=6)], ...], *_EACH] = (0.0,)
    iq_phase_deg: Annotated[tuple[Annotated[Number, Field(ge=-45, le=45)], ...], *_EACH] = (0.0,)
    adc_bits: Annotated[tuple[Annotated[Count, Field(ge=2, le=16)], ...], *_EACH] = (16,)
    adc_backoff_db: Annotated[tuple[_Backoff, ...], *_EACH] = (18.0,)
    tx_gain_error_db: Annotated[Decibels, Field(ge=0, le=20)] = 0.0
    tx_phase_error_deg: Annotated[Number, Field(ge=0, le=180)] = 0.0
    tx_delay_error_samples: Annotated[Number, Field(ge=0, le=16)] = 0.0
    stale_bursts: Annotated[Count, Field(ge=0, le=100)] = 0
