"""What one receiver knows, checked and laid out as the kernels take it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Complex, Integer, Real
from baseband.errors import InputError

# complex64 samples resolve about 1e-14 of their power, so there is never less noise than this.
SAMPLE_ROUNDING = 1e-13

_Value = TypeVar("_Value")
# The channel, weights, noise and bits per symbol of a ``LinearModel``, as one argument of a kernel.
ModelArrays = tuple[Complex, Complex, Real, Integer]


@dataclass(frozen=True)
class LinearModel:
    """The model ``y = H M s + w`` on a run of blocks. Arrays are contiguous, with one block axis.

    Attributes:
        batch: The caller's leading axes, which were flattened into the block axis.
        channel: ``H = G F``, ``[blocks, rx, beams]``.
        weights: ``M``, ``[blocks, beams, streams]``.
        noise: ``[blocks]``, above 0.
        bits_per_symbol: ``[streams]``.
    """

    batch: tuple[int, ...]
    channel: Complex
    weights: Complex
    noise: Real
    bits_per_symbol: Integer
    _derived: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def rx(self) -> int:
        return self.channel.shape[1]

    @property
    def streams(self) -> int:
        return self.weights.shape[2]

    @property
    def arrays(self) -> ModelArrays:
        return self.channel, self.weights, self.noise, self.bits_per_symbol

    def once(self, key: object, compute: Callable[[], _Value]) -> _Value:
        """``compute()``, kept with the model so that no filter is computed twice."""
        if key not in self._derived:
            self._derived[key] = compute()
        return self._derived[key]

    def blocks_of(self, received: ArrayLike) -> Complex:
        """``[..., rx, vectors]`` samples as the detectors take them."""
        samples = np.asarray(received)
        return _blocks(samples, self.batch, samples.shape[-2:], np.complex64)


def linear_model(
    channel: ArrayLike,
    weights: ArrayLike,
    noise_variance: ArrayLike,
    bits_per_symbol: Sequence[int] | Integer,
    received_shape: tuple[int, ...] | None = None,
    noise_floor: float = SAMPLE_ROUNDING,
) -> LinearModel:
    """Check the arguments of ``detect``, and broadcast their leading axes into one.

    The noise is raised to at least ``noise_floor`` times the received power.
    """
    h, m, noise = np.asarray(channel), np.asarray(weights), np.asarray(noise_variance)
    shape = h.shape if received_shape is None else received_shape
    shapes = f"channel {list(h.shape)} and weights {list(m.shape)}"
    if received_shape is not None:
        shapes = f"received {list(shape)}, {shapes}"
    matrices = min(len(shape), h.ndim, m.ndim) >= 2
    if not matrices or h.shape[-2:] != (shape[-2], m.shape[-2]) or 0 in h.shape[-2:] + m.shape[-2:]:
        raise InputError(
            f"{shapes} do not fit y = H M s; y is [..., rx, vectors], H is [..., rx, beams] and "
            "M is [..., beams, streams]"
        )
    known = set(np.ravel(bits_per_symbol).tolist()) <= {1, 2, 4, 6, 8}
    if np.shape(bits_per_symbol) != m.shape[-1:] or not known:
        raise InputError(
            f"widths must give 1, 2, 4, 6 or 8 bits for each of {m.shape[-1]} streams, not "
            f"{bits_per_symbol}"
        )
    try:
        batch = np.broadcast_shapes(shape[:-2], h.shape[:-2], m.shape[:-2], noise.shape)
    except ValueError:
        raise InputError(
            f"the leading axes of {shapes}, and noise_variance {list(noise.shape)}, do not agree"
        ) from None
    h = _blocks(h, batch, h.shape[-2:], np.complex128)
    m = _blocks(m, batch, m.shape[-2:], np.complex128)
    noise = _blocks(noise, batch, (), np.float64)
    strength = _power(h) * _power(m)
    require_finite(strength + noise, "channel, weights or noise_variance")
    if (noise < 0).any():
        raise InputError(f"noise_variance must be 0 or more, not {noise.min()}")
    noise = np.maximum(noise, noise_floor * strength + 1e-200)
    return LinearModel(batch, h, m, noise, np.array(bits_per_symbol, dtype=np.int64))


def _blocks(
    values: np.ndarray, batch: tuple[int, ...], core: tuple[int, ...], dtype: type
) -> np.ndarray:
    """``values`` in the one layout that the kernels are compiled for, copied only if need be."""
    if values.shape != batch + core:
        values = np.broadcast_to(values, batch + core)
    if values.dtype != dtype or not values.flags.carray:
        values = np.array(values, dtype=dtype, order="C")
    return values.reshape(prod(batch), *core)


def _power(matrices: Complex) -> Real:
    parts = matrices.view(np.float64)
    return np.einsum("bij,bij->b", parts, parts)


def workspace(*shape: int) -> Complex:
    """Memory for a kernel to work in. Making arrays inside one would slow its compilation."""
    return np.empty(shape, np.complex128)


def require_finite(values: np.ndarray, name: str) -> None:
    if not np.isfinite(values).all():
        raise not_finite(name)


def not_finite(name: str) -> InputError:
    return InputError(f"{name} holds NaN or infinity; every value must be finite")
