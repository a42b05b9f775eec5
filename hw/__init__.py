"""Samples in, samples out: one backend interface, an emulator and real radios.

The names in ``__all__`` are the public interface. Every module below is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hw.backend import Backend, Burst
    from hw.channels.settings import ChannelSettings
    from hw.emulator.backend import Emulator
    from hw.emulator.impairments import Impairments
    from hw.errors import RadioError, SettingError
    from hw.lab import VirtualLab, virtual_lab
    from hw.radio_settings import RadioSettings
    from hw.radios import Adrv9009, Pluto

__all__ = [
    "Adrv9009",
    "Backend",
    "Burst",
    "ChannelSettings",
    "Emulator",
    "Impairments",
    "Pluto",
    "RadioError",
    "RadioSettings",
    "SettingError",
    "VirtualLab",
    "virtual_lab",
]

# Names load on first use, so that the command starts quickly.
_HOMES = {
    "backend": ("Backend", "Burst"),
    "emulator.backend": ("Emulator",),
    "channels.settings": ("ChannelSettings",),
    "emulator.impairments": ("Impairments",),
    "errors": ("RadioError", "SettingError"),
    "lab": ("VirtualLab", "virtual_lab"),
    "radio_settings": ("RadioSettings",),
    "radios": ("Adrv9009", "Pluto"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
