"""What one receiver knows, as the kernels take it, and the calls of those kernels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Bits, Complex, Integer, Real
from baseband.detection import cancellation, search
from baseband.errors import InputError
from baseband.kernels.tiles import new_tile

MAX_HYPOTHESES = 2**20

# complex64 samples resolve about 1e-14 of their power, so there is never less noise than this.
_SAMPLE_ROUNDING = 1e-13


@dataclass(frozen=True)
class SicSteps:
    """The steps of a cancelling detector, as ``cancellation`` describes them.

    Attributes:
        order: ``[blocks, steps]``.
        taps: ``[blocks, steps, rx + streams]``.
    """

    wanted: int
    order: Integer
    taps: Complex


@dataclass(frozen=True)
class StreamDetector:
    """A detector of one stream, set up for every block and waiting for samples."""

    run: Callable[..., bool]

    def __call__(self, received: Complex, first: int = 0) -> tuple[Bits, Complex, Real]:
        """Labels, unbiased symbols and their variance, for blocks from ``first`` on.

        ``received`` is contiguous complex64, ``[blocks, rx, vectors]``.
        """
        shape = len(received), received.shape[2]
        outputs = np.zeros(shape, np.uint8), np.zeros(shape, np.complex64), np.empty(shape[0])
        _require_finite(self.run(first, received, *outputs), "received")
        return outputs


@dataclass(frozen=True)
class LinearModel:
    """The model ``y = H M s + w`` on a run of blocks. Arrays are contiguous, with one block axis.

    Attributes:
        batch: The leading axes that the block axis stands for.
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

    @property
    def rx(self) -> int:
        return self.channel.shape[1]

    @property
    def streams(self) -> int:
        return self.weights.shape[2]

    def blocks_of(self, received: ArrayLike) -> Complex:
        """``[..., rx, vectors]`` samples as the detectors take them."""
        samples = np.asarray(received)
        return _blocks(samples, self.batch, samples.shape[-2:], np.complex64)

    def filters(self) -> Complex:
        """The columns of ``V``, equation (6), as ``[blocks, beams, rx]``."""
        filters = np.zeros((*self.weights.shape[:2], self.rx), np.complex128)
        cancellation.mmse_filters(*self._model, *self._solver_space(), filters)
        return filters

    def plan(self, detector: str, wanted: int) -> SicSteps:
        """What ``sic`` or ``mmse-sic`` will do to find one stream."""
        used = np.logical_or.reduce(self.weights[:, :, : wanted + 1] != 0)
        steps = int(used[used[:, wanted]].sum()) if detector == "sic" else self.streams
        order = np.full((len(self.noise), steps), -1)
        taps = np.zeros((*order.shape, self.rx + self.streams), np.complex128)
        if detector == "sic":
            cancellation.plan_sic(*self._model, self.filters(), wanted, order, taps)
        else:
            cancellation.plan_mmse_sic(*self._model, wanted, *self._solver_space(), order, taps)
        return SicSteps(wanted, order, taps)

    def follow(self, plan: SicSteps) -> StreamDetector:
        """The detector that runs a plan."""
        rows = self.rx + self.streams
        room = _space(self.streams, self.rx), _space(rows), new_tile(rows + 2)
        known = (*self._model, self.bits_per_symbol, plan.wanted, plan.order, plan.taps)
        return StreamDetector(partial(cancellation.run_plan, *known, *room))

    def detector(self, name: str, wanted: int) -> StreamDetector:
        """``sic``, ``mmse-sic`` or ``ml`` for one stream."""
        if name != "ml":
            return self.follow(self.plan(name, wanted))
        points = self._points(self.bits_per_symbol * self.weights.any(axis=1), wanted)
        room = _space(self.streams, self.rx), _space(self.rx, self.rx), points
        known = (*self._model, self.bits_per_symbol, wanted)
        return StreamDetector(
            partial(search.nearest_point, *known, *room, new_tile(2 * self.rx + 2))
        )

    def llrs(
        self, white: Complex, responses: Complex, bits_per_symbol: Integer, wanted: int
    ) -> Real:
        """``search.joint_llrs`` on whitened samples, as ``[blocks, vectors, symbol_bits]``."""
        llrs = np.zeros((len(white), white.shape[2], self.bits_per_symbol[wanted]), np.float32)
        search.joint_llrs(
            np.ascontiguousarray(white, np.complex64), np.ascontiguousarray(responses), bits_per_symbol,
            wanted, _space(self.rx, self.rx), self._points(bits_per_symbol, wanted),
            new_tile(2 * self.rx + 1), llrs,
        )  # fmt: skip
        return llrs

    @property
    def _model(self) -> tuple[Complex, Complex, Real]:
        return self.channel, self.weights, self.noise

    def _solver_space(self) -> tuple[Complex, Complex]:
        return _space(3, self.streams, self.rx), _space(self.rx, self.streams + self.rx)

    def _points(self, bits_per_symbol: Integer, wanted: int) -> Complex:
        """Room for the hypotheses of the other streams, given ``[blocks, streams]`` widths."""
        bits = bits_per_symbol.sum(axis=1)
        check_hypotheses(int(bits.max(initial=0)))
        others = int((bits - bits_per_symbol[:, wanted]).max(initial=0))
        return np.empty((self.rx, 2**others), np.complex64)


def check_hypotheses(bits: int) -> None:
    """Refuse an ``ml`` search over streams that carry ``bits`` together, if it is too large."""
    if 2**bits > MAX_HYPOTHESES:
        raise InputError(
            f"ml would try 2^{bits} hypotheses for each vector, and the limit is "
            f'2^{MAX_HYPOTHESES.bit_length() - 1}; use link.detector = "mmse-sic", a smaller '
            "link.modulation, or fewer streams"
        )


def reception(
    channel: ArrayLike,
    weights: ArrayLike,
    noise_variance: ArrayLike,
    bits_per_symbol: Sequence[int] | Integer,
    received_shape: tuple[int, ...] | None = None,
    noise_floor: float = _SAMPLE_ROUNDING,
) -> LinearModel:
    """Check the arguments of ``detect``, and broadcast their leading axes into one.

    The noise is raised to at least ``noise_floor`` times the received power.
    """
    h, m, noise = (np.asarray(values) for values in (channel, weights, noise_variance))
    shape = h.shape if received_shape is None else received_shape
    shapes = f"channel {list(h.shape)} and weights {list(m.shape)}"
    shapes = shapes if received_shape is None else f"received {list(shape)}, {shapes}"
    matched = min(len(shape), h.ndim, m.ndim) >= 2 and h.shape[-2:] == (shape[-2], m.shape[-2])
    if not matched or 0 in (*h.shape[-2:], m.shape[-1]):
        raise InputError(
            f"{shapes} do not fit y = H M s; y is [..., rx, vectors], H is [..., rx, beams] and "
            "M is [..., beams, streams]"
        )
    if np.shape(bits_per_symbol) != m.shape[-1:] or not set(np.ravel(bits_per_symbol).tolist()) <= {
        2,
        4,
        6,
        8,
    }:
        raise InputError(
            f"widths must give 2, 4, 6 or 8 bits for each of {m.shape[-1]} streams, not {bits_per_symbol}"
        )
    try:
        batch = np.broadcast_shapes(shape[:-2], h.shape[:-2], m.shape[:-2], noise.shape)
    except ValueError:
        raise InputError(
            f"the leading axes of {shapes}, and noise_variance {list(noise.shape)}, do not agree"
        ) from None
    h, m = (_blocks(values, batch, values.shape[-2:], np.complex128) for values in (h, m))
    noise = _blocks(noise, batch, (), np.float64)
    strength = _power(h) * _power(m)
    _require_finite(bool(np.isfinite(strength + noise).all()), "channel, weights or noise_variance")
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


def _space(*shape: int) -> Complex:
    """Room for a kernel to work in. Making arrays inside one would slow its compilation."""
    return np.empty(shape, np.complex128)


def _require_finite(finite: bool, name: str) -> None:
    if not finite:
        raise InputError(f"{name} holds NaN or infinity; every value must be finite")
