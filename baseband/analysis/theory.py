"""Exact bit error rates of BPSK and QAM streams that are superposed on one scalar channel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy

from baseband.arrays import Integer, Real
from baseband.modulation.qam import constellation

# The sum has a term for each pair of a point and a threshold on one axis.
MAX_THEORY_BITS = 16
_CRAIG_NODES = 96


@dataclass(frozen=True)
class Fading:
    """The power gain ``g`` of a scalar channel: a sum over branches of unit mean power.

    Attributes:
        branches: Their number, or the probability of 1, 2, ... branches. With 0, ``g = 1``.
        k_factor: Each branch's line-of-sight power over its scattered power.
    """

    branches: int | tuple[float, ...] = 0
    k_factor: float = 0.0

    def tail(self, ratio: Real) -> Real:
        """The mean of ``Q(√(2 g · ratio))``."""
        if isinstance(self.branches, tuple):
            tails = [Fading(n + 1, self.k_factor).tail(ratio) for n in range(len(self.branches))]
            return np.average(tails, axis=0, weights=self.branches)
        if not self.branches:
            return 0.5 * scipy.special.erfc(np.sqrt(ratio))
        if not self.k_factor:
            # The sum for L Rayleigh branches is an incomplete beta function of (1 − μ) / 2.
            mu = np.sqrt(ratio / (1 + ratio))
            miss = 0.5 / ((1 + ratio) * (1 + mu))  # (1 − μ) / 2, without the cancellation
            return scipy.special.betainc(self.branches, self.branches, miss)
        # Craig's form of Q, with the moment generating function of a Rician branch.
        nodes, weights = np.polynomial.legendre.leggauss(_CRAIG_NODES)
        mean = np.zeros(ratio.shape)
        for node, weight in zip(nodes, weights, strict=True):
            scattered = ratio / np.sin((node + 1) * np.pi / 4) ** 2 / (1 + self.k_factor)
            branch = np.exp(-self.k_factor * scattered / (1 + scattered)) / (1 + scattered)
            mean += weight / 4 * branch**self.branches
        return mean


def sic_ber(
    amplitudes: Sequence[float],
    bits_per_symbol: Sequence[int],
    stream: int,
    snr: float,
    fading: Fading | int = 0,
) -> float | None:
    """The BER of one stream of ``y = √g Σ aⱼ sⱼ + w`` under hard SIC, with error propagation.

    All decisions up to the stream's must lie along one axis: I for QAM, or the diagonal for BPSK.
    Where they do not, there is no closed form, and the result is ``None``.

    Args:
        amplitudes: The real ``aⱼ``, in the order of cancellation.
        snr: One over the variance of ``w``.
        fading: The law of ``g``, or the number of Rayleigh branches, with 0 for no fading.

    >>> round(sic_ber([1.0], [2], 0, snr=10.0), 6)  # Q(√10)
    0.000783
    """
    binary = {bits == 1 for bits in bits_per_symbol[: stream + 1]}
    if len(binary) > 1:
        return None
    axes = [_axis(max(bits, 2)) for bits in bits_per_symbol]
    levels = [amplitude * axis[0] for amplitude, axis in zip(amplitudes, axes, strict=True)]
    if binary.pop():  # along the diagonal, (I + Q) / √2
        levels = [
            (2 * each if bits == 1 else _sums([each, each])) / np.sqrt(2)
            for each, bits in zip(levels, bits_per_symbol, strict=True)
        ]
    fading = fading if isinstance(fading, Fading) else Fading(fading)
    errors = _bit_errors(levels, axes[stream][1], stream, lambda gap: fading.tail(gap**2 * snr))
    return errors / ((bits_per_symbol[stream] + 1) // 2)


def _bit_errors(
    levels: list[Real], bits: Integer, stream: int, tail: Callable[[Real], Real]
) -> float:
    """The mean of the stream's wrong bits on one axis, whose levels represent ``bits``.

    The decision is constant between thresholds, so this is a sum of Gaussian tails, one for each
    point that may be sent and each threshold.
    """
    midpoints = [(stage[1:] + stage[:-1]) / 2 for stage in levels[: stream + 1]]
    shifted = [_sums([*levels[:stage], each]) for stage, each in enumerate(midpoints)]
    thresholds = np.unique(np.concatenate(shifted))
    # The decision is constant between two thresholds, so one probe there gives it.
    edges = np.concatenate([thresholds[:1] - 1, thresholds, thresholds[-1:] + 1])
    probes = (edges[1:] + edges[:-1]) / 2
    for stage in levels[: stream + 1]:
        decided = np.abs(probes[:, None] - stage).argmin(axis=1)
        probes = probes - stage[decided]

    points = _sums(levels)
    sent = np.array(list(product(*(range(len(stage)) for stage in levels))))[:, stream]
    errors = np.bitwise_count(bits[sent][:, None] ^ bits[decided]).astype(float)
    distance = thresholds - points[:, None]
    without_noise = errors[np.arange(len(points)), (distance < 0).sum(axis=1)]
    on_crossing = np.diff(errors, axis=1) * np.where(distance < 0, -1, 1)
    return float((without_noise + (on_crossing * tail(distance)).sum(axis=1)).mean())


def _axis(symbol_bits: int) -> tuple[Real, Integer]:
    """The rising levels of I, and the bits of a label that each level represents."""
    _, labels = np.unique(constellation(symbol_bits).real, return_index=True)
    levels = (2 * np.arange(len(labels)) + 1 - len(labels)) * np.sqrt(1.5 / (2**symbol_bits - 1))
    return levels, labels & 0b10101010


def _sums(levels: Sequence[Real]) -> Real:
    return np.array([sum(choice) for choice in product(*levels)])
