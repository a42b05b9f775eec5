"""The ``[channel]`` table, and the model that it names."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from hw.channels.axes import Axis, Layout, check_axes
from hw.channels.channel_file import ChannelFile
from hw.channels.models import (
    Cell,
    ChannelModel,
    Drawn,
    Multipath,
    Rayleigh,
    Rician,
    Shape,
    Snapshots,
    unit_modulus,
)
from hw.errors import SettingError
from hw.fields import KEYWORD, Count, Decibels, Hertz, Number, Plugin, Seconds, Section, part


@dataclass(frozen=True)
class ModelKind:
    """A built-in channel model.

    Attributes:
        make: From the settings, ``(users, rx, tx)`` and the sample rate.
        keys: The keys of ``[channel]`` that it reads, beside those that apply to every model.
        by_gain: Whether its users always take the pattern's columns by gain.
    """

    make: Callable[["ChannelSettings", Shape, float], ChannelModel]
    keys: tuple[str, ...] = ()
    by_gain: bool = False


def _from_file(keys: "ChannelSettings", shape: Shape, rate_hz: float) -> ChannelModel:
    file = ChannelFile(
        Path(keys.path or ""),
        shape,
        rate_hz,
        axes=keys.axes,
        layout=keys.layout,
        frequency_hz=keys.frequency_hz,
        variable=keys.variable,
        normalize=keys.normalize,
    )
    taps, fitted = file.read()
    model = Snapshots(taps)
    model.needs_sample_rate = fitted
    return model


CHANNEL_MODELS = {
    "awgn": ModelKind(lambda _, shape, __: Snapshots(unit_modulus(shape))),
    "rayleigh": ModelKind(lambda _, shape, __: Rayleigh(shape)),
    "rician": ModelKind(
        lambda keys, shape, _: Rician(shape, keys.k_factor_db, keys.user_angle_deg),
        ("k_factor_db", "user_angle_deg"),
    ),
    "cell": ModelKind(lambda _, shape, __: Cell(shape), by_gain=True),
    "multipath": ModelKind(
        lambda keys, shape, rate_hz: Multipath(
            shape, keys.delay_spread_s * rate_hz, keys.doppler_hz
        ),
        ("delay_spread_s", "doppler_hz"),
    ),
    "file": ModelKind(
        _from_file, ("path", "layout", "frequency_hz", "variable", "normalize", "axes")
    ),
}


class ChannelSettings(Section):
    """The emulated channel. Real radios ignore it."""

    model: Annotated[str, part(CHANNEL_MODELS)] = "rayleigh"
    snr_db: Annotated[Decibels, Field(ge=-100, le=200)] = 40.0
    block: Annotated[Count, Field(ge=1, le=1_000_000)] = 1000
    path: str | None = None
    delay_spread_s: Annotated[Seconds, Field(ge=0, le=1e-3)] = 100e-9
    doppler_hz: Annotated[Hertz, Field(ge=0, le=1e5)] = 0.0
    user_gain_db: tuple[Annotated[Decibels, Field(ge=-200, le=100)], ...] | None = None
    k_factor_db: Annotated[Decibels, Field(ge=-100, le=100)] = 10.0
    user_angle_deg: tuple[Annotated[Number, Field(ge=-90, le=90)], ...] | None = None
    layout: Annotated[Layout, KEYWORD] | None = None
    frequency_hz: Annotated[tuple[Hertz, ...], Field(min_length=2)] | None = None
    variable: str | None = None
    normalize: bool = False
    axes: Annotated[tuple[Annotated[Axis, KEYWORD], ...], Field(min_length=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _path_means_file(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("path"):
            return {"model": "file"} | keys
        return keys

    @model_validator(mode="after")
    def _check_file_keys(self) -> Self:
        if self.axes is not None:
            check_axes(self.axes, self.layout)
        if self.model == "file" and not self.path:
            raise ValueError(
                'model = "file" needs channel.path, the name of a .npy, .npz or .mat file'
            )
        return self


def model_kind(name: str) -> ModelKind:
    """The built-in model of this name, or the plug-in."""
    if not isinstance(name, Plugin):
        return CHANNEL_MODELS[name]

    def make(_: ChannelSettings, shape: Shape, __: float) -> ChannelModel:
        if name.function is None:
            raise SettingError(f"hw loads no plug-in by name; give the function behind {name}")
        return Drawn(shape, name.function, name)

    return ModelKind(make)


def channel_model(
    settings: ChannelSettings, users: int, rx: int, tx: int, sample_rate_hz: float
) -> ChannelModel:
    """The model that ``settings`` names."""
    for key in ("user_gain_db", "user_angle_deg"):
        listed = getattr(settings, key)
        if listed is not None and len(listed) != users:
            raise SettingError(
                f"channel.{key} lists {len(listed)} values; give {users}, one for each user"
            )
    model = model_kind(settings.model).make(settings, (users, rx, tx), sample_rate_hz)
    if settings.user_gain_db is not None:
        model.user_amplitudes = 10 ** (np.array(settings.user_gain_db) / 20)
    return model
