"""Unit phasors in single precision, several times faster than ``numpy.exp``."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Samples = NDArray[np.complex64]
# Kernels take complex samples as I and Q in turn.
Floats = NDArray[np.float32]


def phasor(cycles: ArrayLike) -> Samples:
    """``exp(2πj · cycles)``, however large ``cycles`` is."""
    return from_radians((2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32))


def from_radians(angle: Floats) -> Samples:
    """``exp(j · angle)``."""
    unit = np.empty(angle.shape, dtype=np.complex64)
    unit.real = np.cos(angle)
    unit.imag = np.sin(angle)
    return unit
