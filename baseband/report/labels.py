"""Labels for scenario keys, parts and files. Different names always get different labels."""

import re
from collections import Counter
from collections.abc import Iterable

from baseband.experiments.results import Result
from baseband.precoding.adaptive.schemes import SCHEMES
from baseband.scenario.plugins import named_plugins

_UNITS = {
    "db": "dB", "hz": "Hz", "s": "s", "kmh": "km/h", "deg": "degrees", "ppm": "ppm",
    "bps": "bit/s", "samples": "samples",
}  # fmt: skip
_ACRONYMS = {"adc", "bler", "cfo", "csi", "dc", "fft", "fifo", "iq", "k", "rx", "snr", "tx"}
# The keys whose names do not make a clear label.
_KEY_LABELS = {
    "array.users": "number of users",
    "array.beams": "number of beams",
    "array.clusters": "number of clusters",
    "pattern.scheme": "pattern",
    "pattern.order": "SIC order",
    "pattern.power": "power policy",
    "pattern.mu": "power gain factor μ",
    "pattern.min_rate": "required rate (bit/s/Hz)",
    "pattern.epsilon": "minimum share of the power ε",
    "channel.model": "channel model",
    "channel.path": "channel file",
    "channel.block": "fading block (symbol vectors)",
    "channel.doppler_hz": "Doppler frequency (Hz)",
    "waveform.cyclic_prefix": "cyclic prefix (samples)",
    "waveform.symbols": "payload length (OFDM symbols)",
    "waveform.sounding_interval": "sounding interval (frames)",
    "waveform.pilot_interval": "pilot interval (OFDM symbols)",
    "impairments.clock_ppm": "clock error (ppm)",
    "impairments.phase_noise_hz": "oscillator linewidth (Hz)",
}


def key_label(key: str) -> str:
    """A scenario key in words, with its unit, for an axis or a legend.

    >>> key_label("link.csi_error_db"), key_label("array.tx_antennas")
    ('CSI error (dB)', 'TX antennas')
    """
    if key in _KEY_LABELS:
        return _KEY_LABELS[key]
    words = key.rpartition(".")[2].split("_")
    if words[-1] in _UNITS:
        words[-1] = f"({_UNITS[words[-1]]})"
    return " ".join(word.upper() if word in _ACRONYMS else word for word in words)


def short_names(names: Iterable[str]) -> dict[str, str]:
    """Each name without its folders, except those that distinguish it from another name.

    >>> list(short_names(["ml", "x/mine.py:ml", "x/a/lab.py:zf", "x/b/lab.py:zf"]).values())
    ['ml', 'mine.py:ml', 'a/lab.py:zf', 'b/lab.py:zf']
    """
    endings = {name: _endings(name) for name in names}
    uses = Counter(ending for own in endings.values() for ending in own)
    return {
        name: next((ending for ending in own if uses[ending] == 1), name)
        for name, own in endings.items()
    }


def _endings(name: str) -> list[str]:
    """The name from each of its folders on, shortest first."""
    starts = [0, *(separator.end() for separator in re.finditer(r"[/\\]", name))]
    return [name[start:] for start in reversed(starts)]


def scheme_names(schemes: Iterable[str]) -> dict[str, str]:
    """As ``short_names``, but without a plug-in's file if no other scheme has its function's name.

    Legends write built-in schemes in capitals, so names that differ only in case count as equal.
    """
    names = short_names(schemes)
    functions = {scheme: scheme.rpartition(":")[2] for scheme in [*SCHEMES, *names]}
    uses = Counter(function.lower() for function in functions.values())
    return {
        scheme: functions[scheme] if uses[functions[scheme].lower()] == 1 else name
        for scheme, name in names.items()
    }


def shorten_plugins(text: str, results: Iterable[Result]) -> str:
    """``text`` with the ``short_names`` of the plug-ins of these results."""
    parts: list[str] = []
    for result in results:
        parts += [plugin.name for plugin in result.plugins]
        parts += named_plugins(result.scenario).values()
    names = short_names(parts)
    if not names:
        return text
    longest_first = sorted(names, key=len, reverse=True)
    return re.sub("|".join(map(re.escape, longest_first)), lambda found: names[found[0]], text)
