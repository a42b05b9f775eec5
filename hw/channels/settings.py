"""The ``[channel]`` table, and the model that it names."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from hw.channels.channel_file import Axis, FromFile, Layout
from hw.channels.drawn import Drawn
from hw.channels.models import Awgn, Cell, ChannelModel, Multipath, Rayleigh, Rician, Shape, Site
from hw.channels.tr38901 import Cdl, Tdl
from hw.errors import SettingError
from hw.fields import KEYWORD, Count, Decibels, Hertz, Number, Plugin, Seconds, Section, part
from hw.radio_settings import RadioSettings

CHANNEL_MODELS: dict[str, type[ChannelModel]] = {
    "awgn": Awgn,
    "rayleigh": Rayleigh,
    "rician": Rician,
    "cell": Cell,
    "multipath": Multipath,
    "file": FromFile,
    **{f"tdl-{letter}": Tdl for letter in "abcde"},
    **{f"cdl-{letter}": Cdl for letter in "abcde"},
}


class ChannelSettings(Section):
    """The emulated channel: the ``[channel]`` table of a scenario. Real radios ignore it.

    >>> ChannelSettings(model="tdl-c", delay_spread_s="200 ns", speed_kmh=3).delay_spread_s
    2e-07
    """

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
    speed_kmh: Annotated[Number, Field(ge=0, le=1000)] | None = None
    cross_gain_db: Annotated[Decibels, Field(ge=-200, le=100)] = 0.0

    @model_validator(mode="before")
    @classmethod
    def _path_means_file(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("path"):
            return {"model": "file"} | keys
        return keys

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        axes = self.axes or ()
        if axes and self.layout:
            raise ValueError("channel.axes replaces channel.layout; leave out channel.layout")
        if axes.count("frequency") + axes.count("tap") > 1 or axes.count("part") > 1:
            raise ValueError(
                'channel.axes may have only one of "frequency" and "tap", and may not name that '
                'or "part" more than once'
            )
        if self.model == "file" and not self.path:
            raise ValueError('model = "file" needs channel.path, a .npy, .npz or .mat file')
        if self.doppler_hz and self.speed_kmh is not None:
            raise ValueError(
                "channel.speed_kmh and channel.doppler_hz both set the Doppler frequency; leave "
                "out channel.speed_kmh, or set channel.doppler_hz = 0"
            )
        return self


def model_kind(name: str) -> type[ChannelModel]:
    """The class of the built-in model of this name, or that of a plug-in."""
    return Drawn if isinstance(name, Plugin) else CHANNEL_MODELS[name]


def channel_model(
    settings: ChannelSettings, shape: Shape, radio: RadioSettings, clusters: int = 1
) -> ChannelModel:
    """The model that ``settings`` names, for ``(users, rx, tx)`` antennas."""
    users, _, tx = shape
    if clusters < 1 or users % clusters or tx % clusters:
        raise SettingError(
            f"{clusters} clusters cannot share {tx} TX antennas and {users} users equally; choose "
            "a number of clusters that divides both"
        )
    for key in ("user_gain_db", "user_angle_deg"):
        listed = getattr(settings, key)
        if listed is not None and len(listed) != users:
            raise SettingError(
                f"channel.{key} lists {len(listed)} values; give {users}, one for each user"
            )
    site = Site(settings, shape, clusters, radio.sample_rate_hz, radio.carrier_hz)
    return model_kind(settings.model)(site)
