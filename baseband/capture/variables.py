"""Finding the samples among a file's named arrays or columns.

The arrays that are chosen are copied into a scratch folder, where workers can read them in pieces.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO

import numpy as np

from baseband.capture.recording import Recording
from baseband.capture.samples import MAX_CHANNELS, SampleFile, Strip, side_by_side, whole_samples
from baseband.errors import InputError
from baseband.notices import Notice, distinct

RATE_NAMES = ("fs", "samp_rate", "sample_rate", "sample_rate_hz", "samplerate")

_IN_PHASE, _QUADRATURE = "i|re|real|in_?phase", "q|im|imag|imaginary|quadrature"
_PART = re.compile(rf"(?<![a-z])(?:({_IN_PHASE})|{_QUADRATURE})(?![a-z])")
# libiio's channels: voltage0 is I, voltage1 is Q, and so on for the next receiver.
_VOLTAGE = re.compile(r"(.*voltage)(\d{1,4})")


@dataclass(frozen=True)
class StoredArray:
    """How the numbers of an array lie in a file. ``number`` is the type of one real part."""

    shape: tuple[int, ...]
    number: np.dtype
    is_complex: bool
    column_major: bool

    def samples(self, path: Path, start: int = 0) -> tuple[SampleFile, list[Notice]]:
        """The columns of the array whose numbers begin at the byte ``start``, with warnings."""
        count, width, time_first = matrix_axes(self.shape)
        step = 2 if self.is_complex else 1
        if time_first != self.column_major:  # The columns are interleaved.
            strips = [Strip(self.number, range(width * step), path, start)]
        else:
            column_bytes = count * step * self.number.itemsize
            strips = [
                Strip(self.number, range(k * step, (k + 1) * step), path, start + k * column_bytes)
                for k in range(width)
            ]
        return whole_samples(tuple(strips), path.stat().st_size, count)


@dataclass(frozen=True)
class Variable:
    """A numeric array in a file, not yet read. ``copy`` writes its numbers to another file."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    copy: Callable[[IO[bytes]], StoredArray]

    def copied(self, scratch: Path) -> tuple[StoredArray, Path]:
        with NamedTemporaryFile(dir=scratch, delete=False) as file:
            return self.copy(file), Path(file.name)

    @property
    def axes(self) -> list[int]:
        return [length for length in self.shape if length != 1]

    @property
    def has_i_and_q(self) -> bool:
        return self.is_complex or (len(self.axes) == 2 and min(self.axes) == 2)


def read_variables(variables: list[Variable], names: str | None, scratch: Path) -> Recording:
    """The samples among ``variables``, or those with these ``names``, and any sample rate."""
    chosen = _choose(variables, names)
    opened = [array.samples(path) for array, path in (each.copied(scratch) for each in chosen)]
    samples = side_by_side([file for file, _ in opened])
    warnings = distinct(warning for _, notices in opened for warning in notices)
    return Recording(samples, warnings, _rate(variables, scratch), matrix=len(chosen) == 1)


def _rate(variables: list[Variable], scratch: Path) -> float | None:
    for each in variables:
        if each.name.lower() in RATE_NAMES and not each.axes:
            array, path = each.copied(scratch)
            rate_hz = float(np.fromfile(path, array.number, count=1).sum())
            return rate_hz if 0 < rate_hz < math.inf else None
    return None


def _choose(variables: list[Variable], names: str | None) -> list[Variable]:
    """One array with I and Q, or real vectors in the order I, Q, I, Q, ..."""
    arrays = {each.name: each for each in variables if math.prod(each.shape) > 2}
    listed = ", ".join(each.name for each in variables[:10]) or "none"
    if names is not None:
        wanted = [name.strip() for name in names.split(",")]
        absent = [name for name in wanted if name not in arrays]
        if absent:
            raise InputError(
                f"there is no array of samples called {absent[0]!r} (numeric variables: {listed}); "
                "name one of those"
            )
        return _checked([arrays[name] for name in wanted])
    complex_arrays = [each for each in arrays.values() if each.is_complex]
    fitting = complex_arrays or [each for each in arrays.values() if each.has_i_and_q]
    if len(fitting) > 1:
        listed = ", ".join(each.name for each in fitting[:10])
        raise InputError(
            f"several arrays could be the samples ({listed}); name one with --variable"
        )
    vectors = [each.name for each in arrays.values() if len(each.axes) == 1]
    chosen = fitting or [arrays[name] for name in paired_by_name(vectors)]
    if chosen:
        return _checked(chosen)
    raise InputError(
        f"there is no array of samples (numeric variables: {listed}); save a complex array "
        "outside any struct or cell, or name real vectors of I and Q, as in --variable a,b"
    )


def _checked(chosen: list[Variable]) -> list[Variable]:
    names = ", ".join(each.name for each in chosen[:10])
    real_vectors = all(len(each.axes) == 1 and not each.is_complex for each in chosen)
    if not (all(each.has_i_and_q for each in chosen) or (real_vectors and len(chosen) % 2 == 0)):
        raise InputError(
            f"there is no array of samples in {names}, since I or Q is missing; name complex "
            "arrays, or real vectors in pairs, with commas between"
        )
    if len({max(each.shape) for each in chosen}) > 1:
        raise InputError(f"{names} differ in length; save them from one capture")
    return chosen


def paired_by_name(names: Sequence[str]) -> list[str]:
    """Those of ``names`` that say which are I and Q, in the order I, Q, I, Q, ...

    >>> paired_by_name(["time", "I2", "I1", "Q1", "Q2"])
    ['I1', 'Q1', 'I2', 'Q2']
    """
    pairs: dict[str, dict[int, str]] = {}
    for name in names:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
        if voltage := _VOLTAGE.fullmatch(words):
            channel, part = divmod(int(voltage[2]), 2)
            pairs.setdefault(f"{voltage[1]}{channel}", {})[part] = name
        elif marks := list(_PART.finditer(words)):
            rest = words[: marks[-1].start()] + words[marks[-1].end() :]
            pairs.setdefault(rest, {})[0 if marks[-1][1] else 1] = name
    whole = sorted((key for key, pair in pairs.items() if len(pair) == 2), key=natural_order)
    ordered = [pairs[key][part] for key in whole for part in (0, 1)]
    if len({re.sub(r"\d", "", key) for key in whole}) > 1:
        raise InputError(
            f"several pairs could be the samples ({', '.join(ordered[:10])}); name one, as in "
            f"--variable {ordered[0]},{ordered[1]}"
        )
    return ordered


def natural_order(name: str) -> str:
    """A key for sorting that puts ``rx2`` before ``rx10``."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def matrix_axes(shape: tuple[int, ...]) -> tuple[int, int, bool]:
    """The length of an array's time axis, that of its other axis, and whether time is first."""
    if min(shape, default=1) <= 0:
        raise InputError("the array is empty; record again")
    axes = [length for length in shape if length > 1] or [1]
    count = max(axes)
    if len(axes) > 2 or math.prod(axes) // count > MAX_CHANNELS:
        raise InputError(
            f"the array has the shape {list(shape)}; save one axis of time, with any buffers end "
            f"to end, and at most one of up to {MAX_CHANNELS} channels"
        )
    return count, math.prod(axes) // count, axes[0] == count
