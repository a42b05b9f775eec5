"""The ``[channel]`` and ``[impairments]`` tables: what the emulator does to the samples."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hw.fields import KEYWORD, Count, Decibels, Hertz, Number, Seconds, Section


class ChannelSettings(Section):
    """The emulated channel. Real radios ignore it."""

    model: Annotated[Literal["awgn", "rayleigh", "cell", "multipath", "file"], KEYWORD] = "rayleigh"
    snr_db: Annotated[Decibels, Field(ge=-100, le=200)] = 40.0
    block: Annotated[Count, Field(ge=1, le=1_000_000)] = 1000
    path: str | None = None
    delay_spread_s: Annotated[Seconds, Field(ge=0, le=1e-3)] = 100e-9
    doppler_hz: Annotated[Hertz, Field(ge=0, le=1e5)] = 0.0

    @model_validator(mode="after")
    def _file_has_path(self) -> Self:
        if self.model == "file" and not self.path:
            raise ValueError('model = "file" needs channel.path, the name of a .npy file')
        return self


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


# One value for all users, or a list that is dealt out to them in turn.
_EACH = (BeforeValidator(_as_list), Field(min_length=1))


class Impairments(Section):
    """The emulated radios' faults. The defaults are ideal radios with 16-bit converters."""

    clock_ppm: Annotated[tuple[Annotated[Number, Field(ge=-1000, le=1000)], ...], *_EACH] = (0.0,)
    cfo_hz: Annotated[tuple[Hertz, ...], *_EACH] = (0.0,)
    delay_samples: Annotated[tuple[Annotated[Number, Field(ge=0)], ...], *_EACH] | None = None
    phase_noise_hz: Annotated[tuple[Annotated[Hertz, Field(ge=0)], ...], *_EACH] = (0.0,)
    dc_offset: Annotated[tuple[Annotated[Number, Field(ge=0, le=1)], ...], *_EACH] = (0.0,)
    iq_gain_db: Annotated[tuple[Annotated[Decibels, Field(ge=-6, le=6)], ...], *_EACH] = (0.0,)
    iq_phase_deg: Annotated[tuple[Annotated[Number, Field(ge=-45, le=45)], ...], *_EACH] = (0.0,)
    adc_bits: Annotated[tuple[Annotated[Count, Field(ge=2, le=16)], ...], *_EACH] = (16,)
    adc_backoff_db: Annotated[tuple[Annotated[Decibels, Field(ge=-20, le=90)], ...], *_EACH] = (
        18.0,
    )
    tx_gain_error_db: Annotated[Decibels, Field(ge=0, le=20)] = 0.0
    tx_phase_error_deg: Annotated[Number, Field(ge=0, le=180)] = 0.0
    tx_delay_error_samples: Annotated[Number, Field(ge=0, le=16)] = 0.0
    stale_bursts: Annotated[Count, Field(ge=0, le=100)] = 0
