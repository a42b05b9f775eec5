"""Unit phasors in single precision, several times faster than ``numpy.exp``."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def phasor(cycles: ArrayLike) -> NDArray[np.complex64]:
    """``exp(2πj · cycles)``, however large ``cycles`` is."""
    return from_radians(radians(cycles))


def radians(cycles: ArrayLike) -> NDArray[np.float32]:
    """The same angles, from −π to π."""
    return (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)


def from_radians(angle: NDArray[np.float32]) -> NDArray[np.complex64]:
    """``exp(j · angle)``."""
    unit = np.empty(angle.shape, dtype=np.complex64)
    unit.real = np.cos(angle)
    unit.imag = np.sin(angle)
    return unit
