"""Exact bit error rates of QAM streams that are superposed on one scalar channel."""

from collections.abc import Sequence
from itertools import product
from math import comb

import numpy as np

from baseband.arrays import Integer, Real
from baseband.modulation.qam import constellation

# The sum has a term for each pair of a point and a threshold on one axis.
MAX_THEORY_BITS = 16


def sic_ber(
    amplitudes: Sequence[float],
    bits_per_symbol: Sequence[int],
    stream: int,
    snr: float,
    diversity: int = 0,
) -> float:
    """The BER of one stream of ``y = √g Σ aⱼ sⱼ + w`` under hard SIC, wrong cancellations and all.

    I and Q are alike. On either, the decision is constant between thresholds, so the BER is a
    sum of Gaussian tails, one for each point that may be sent and each threshold.

    Args:
        amplitudes: The real ``aⱼ``, in the order of cancellation.
        bits_per_symbol: Bits per symbol for each stream.
        snr: One over the variance of ``w``.
        diversity: ``g`` is a sum of this many unit exponentials, as in Rayleigh fading. With 0,
            there is no fading and ``g = 1``.

    >>> round(sic_ber([1.0], [2], 0, snr=10.0), 6)  # Q(√10)
    0.000783
    """
    axes = [_axis(symbol_bits) for symbol_bits in bits_per_symbol]
    levels = [amplitude * axis[0] for amplitude, axis in zip(amplitudes, axes, strict=True)]
    thresholds = np.unique(
        np.concatenate(
            [
                _sums([*levels[:stage], (levels[stage][1:] + levels[stage][:-1]) / 2])
                for stage in range(stream + 1)
            ]
        )
    )
    # One value inside each stretch between thresholds tells what is decided all along it.
    edges = np.concatenate([thresholds[:1] - 1, thresholds, thresholds[-1:] + 1])
    probes = (edges[1:] + edges[:-1]) / 2
    for stage in levels[: stream + 1]:
        decided = np.abs(probes[:, None] - stage).argmin(axis=1)
        probes = probes - stage[decided]

    points = _sums(levels)
    sent = np.array(list(product(*(range(len(stage)) for stage in levels))))[:, stream]
    bits = axes[stream][1]
    errors = np.bitwise_count(bits[sent][:, None] ^ bits[decided]).astype(float)
    distance = thresholds - points[:, None]
    without_noise = errors[np.arange(len(points)), (distance < 0).sum(axis=1)]
    on_crossing = np.diff(errors, axis=1) * np.where(distance < 0, -1, 1)
    mean = without_noise + (on_crossing * _tail(distance**2 * snr, diversity)).sum(axis=1)
    return float(mean.mean() / (bits_per_symbol[stream] / 2))


def _axis(symbol_bits: int) -> tuple[Real, Integer]:
    """The rising levels of I, and the bits of a label that each stands for."""
    _, labels = np.unique(constellation(symbol_bits).real, return_index=True)
    levels = (2 * np.arange(len(labels)) + 1 - len(labels)) * np.sqrt(1.5 / (2**symbol_bits - 1))
    return levels, labels & 0b10101010


def _sums(levels: Sequence[Real]) -> Real:
    return np.array([sum(choice) for choice in product(*levels)])


def _tail(ratio: Real, diversity: int) -> Real:
    """The mean of ``Q(√(2 g · ratio))`` over the fading."""
    from scipy.special import erfc

    if diversity == 0:
        return 0.5 * erfc(np.sqrt(ratio))
    mu = np.sqrt(ratio / (1 + ratio))
    miss = 0.5 / ((1 + ratio) * (1 + mu))  # (1 − μ) / 2, without the cancellation
    terms = (float(comb(diversity - 1 + k, k)) * (1 - miss) ** k for k in range(diversity))
    return miss**diversity * sum(terms)
