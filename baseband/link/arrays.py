"""One frame at one user as plain arrays, for a user's own detector."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.link.observation import in_blocks, in_sent_order
from baseband.link.scoring import FrameScore


@dataclass(frozen=True, eq=False)
class FrameArrays:
    """One frame at one user: ``received = channel @ weights @ sent + noise`` on each subcarrier.

    The receiver has removed the offsets of time, frequency and phase. It has scaled each antenna
    and subcarrier to unit noise. ``detect`` takes the fields from ``received`` to ``wanted``.

    If the receiver tracks a moving channel, ``channel`` differs for each vector. The first
    axis then runs over the subcarriers of one OFDM symbol after another, and the last axis has
    length 1. With several clusters, the arrays hold the beams and streams of all clusters.

    Attributes:
        frame: The frame's number, from 1.
        user: The user's number, from 1.
        subcarriers: ``[carriers]``, the subcarrier numbers, with 0 at the centre.
        received: ``y``, ``[carriers, rx, symbols]``.
        channel: The estimate of ``G F``, ``[carriers, rx, beams]``.
        weights: ``M``, ``[carriers, beams, streams]``.
        noise_variance: 1, plus the variance that the error of ``channel`` adds.
        widths: The bits per symbol of each stream.
        wanted: This user's streams, counted from 0.
        sent: ``s``, ``[carriers, streams, symbols]``.
        labels: The bits of each symbol in ``sent``, as an integer. ``detect`` gives the same form.
        symbol_noise: ``[symbols]``, the factor on ``noise_variance`` from bursts and motion.
    """

    frame: int
    user: int
    subcarriers: Integer
    received: Complex
    channel: Complex
    weights: Complex
    noise_variance: float
    widths: tuple[int, ...]
    wanted: tuple[int, ...]
    sent: Complex
    labels: Integer
    symbol_noise: Real

    def __repr__(self) -> str:
        fields = []
        for name, value in vars(self).items():
            is_array = isinstance(value, np.ndarray)
            shown = f"<{value.dtype} {list(value.shape)}>" if is_array else value
            fields.append(f"{name}={shown}")
        return f"FrameArrays({', '.join(fields)})"


def frame_arrays(score: FrameScore) -> FrameArrays:
    """The arrays of a frame that was found. They are copies, which a caller may change."""
    assert score.detail is not None
    demodulated, description = score.detail.demodulated, score.detail.description
    labels, sent = score.detail.sent()
    observed, subcarriers = in_blocks(demodulated, description), description.layout.carriers
    if demodulated.symbol_channels is not None:
        labels, sent = in_sent_order(labels), in_sent_order(sent)
    return FrameArrays(
        frame=score.number + 1,
        user=score.user + 1,
        subcarriers=np.resize(subcarriers, len(sent)),
        received=observed.received.copy(),
        channel=observed.channel.copy(),
        weights=observed.model()[2].copy(),
        noise_variance=observed.noise_variance,
        widths=description.bits_per_symbol,
        wanted=tuple(description.streams_of(score.user).tolist()),
        sent=sent,
        labels=labels,
        symbol_noise=np.ones(1) if observed.symbol_noise is None else observed.symbol_noise.copy(),
    )
