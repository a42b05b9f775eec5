"""A bound on each user's BER under each built-in detector, with its gradient.

For ``ml`` it is the union bound. For the cancelling detectors each stage counts with its error
rate given right decisions before it, and a wrong symbol spoils half of the bits that depend on it.

The gradient of ``f`` in a complex ``x`` is ``∂f/∂Re x + j ∂f/∂Im x``, and is named ``d_x``.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from baseband.arrays import Complex, Integer, Real
from baseband.detection.detector import Detector
from baseband.kernels.jit import kernel
from baseband.kernels.solves import inner_product, mmse_rows, power, stream_responses
from baseband.precoding.min_ber.decision import ENUMERATED, Decision, axis_error, empty_decision
from baseband.precoding.min_ber.tails import (
    BIT_ERRORS,
    DIFFERENCE,
    ZERO,
    TailGrid,
    empty_grid,
    tail_sum,
)

# The detectors for which there is a bound.
BOUNDED = ("sic", "mmse-sic", "ml")


class Cases(NamedTuple):
    """Weights to be judged, each on one of several links.

    Attributes:
        channels: ``G F`` in units of the noise, ``[links, users, rx, beams]``.
        bits_per_symbol: ``[links, streams]``.
        links: ``[cases]``, the link of each case.
        weights: ``M``, ``[cases, beams, streams]``.
        shares: ``[cases, users, streams]``, the part that each stream has in each user's BER.
    """

    channels: Complex
    bits_per_symbol: Integer
    links: Integer
    weights: Complex
    shares: Real


class _BeamFilters(NamedTuple):
    """One user's filters (6), ``[beams, rx]``, and the denominators of (10), ``[beams]``."""

    biased: Complex
    unbiased: Complex
    d_unbiased: Complex
    floors: Real


def user_bounds(cases: Cases, detector: Detector) -> tuple[Real, Complex]:
    """The bounds, ``[cases, users]``, and their gradients, ``[cases, users, beams, streams]``."""
    binary = cases.bits_per_symbol[cases.links] == 1
    if not binary.any():
        return _bounds(cases, detector)
    # The kernels take BPSK to lie on I, and count a QAM stream's errors on I for both axes.
    # Beside BPSK the two axes differ, so the second pass rotates the BPSK streams by 90°.
    errors, gradients = [], []
    for eighths in (1, 3):
        phasors = np.where(binary, np.exp(0.25j * np.pi * eighths), 1)[:, None]
        error, gradient = _bounds(cases._replace(weights=cases.weights * phasors), detector)
        errors.append(error)
        gradients.append(gradient * phasors.conj()[:, None])
    return np.mean(errors, axis=0), np.mean(gradients, axis=0)


def _bounds(cases: Cases, detector: Detector) -> tuple[Real, Complex]:
    _, users, rx, beams = cases.channels.shape
    count, _, streams = cases.weights.shape
    errors = np.zeros((count, users))
    d_weights = np.zeros((count, users, beams, streams), np.complex128)
    if detector.joint:
        _ml_bounds(cases, errors, d_weights, empty_grid(2 * rx, 2 * streams))
    else:
        stages = _sic_bounds if detector.in_stream_order else _mmse_sic_bounds
        stages(cases, errors, d_weights, empty_grid(1, 2 + ENUMERATED), empty_decision(streams, rx))
    return errors, d_weights


@kernel(locals={"axes": int64})  # or numba compiles the callee again for a literal 0
def _ml_bounds(cases: Cases, errors: Real, d_weights: Complex, grid: TailGrid) -> None:
    """The union bound: ``Q(‖G F M d‖ / √2)`` for each difference ``d`` of two symbol vectors.

    Streams that do not reach the user are left out, for they would only count each error again.
    """
    channels, bits_per_symbol, links, weights, shares = cases
    _, users, rx, beams = channels.shape
    streams = weights.shape[2]
    responses = np.empty((streams, rx), np.complex128)
    counted = np.empty(streams, np.int64)  # the stream of each pair of axes
    steps, slopes, alphabets = grid.steps, grid.slopes, grid.alphabets
    for case in range(len(links)):
        for user in range(users):
            channel, symbol_bits = channels[links[case], user], bits_per_symbol[links[case]]
            stream_responses(channel, weights[case], responses)
            for own in range(streams):
                share = shares[case, user, own]
                if share == 0:
                    continue
                axes = 0
                for stream in range(streams):
                    if stream != own and inner_product(responses[stream], responses[stream]) == 0:
                        continue
                    counted[axes // 2] = stream
                    # I and Q err alike, so only the bits on I are counted.
                    kind = BIT_ERRORS if stream == own else DIFFERENCE
                    alphabets[axes] = kind + symbol_bits[stream] // 2
                    alphabets[axes + 1] = DIFFERENCE + symbol_bits[stream] // 2
                    if symbol_bits[stream] == 1:
                        alphabets[axes + 1] = ZERO
                    for i in range(rx):
                        step = responses[stream, i] * np.sqrt(0.5)
                        steps[i, axes], steps[i, axes + 1] = step.real, -step.imag
                        steps[rx + i, axes], steps[rx + i, axes + 1] = step.imag, step.real
                    axes += 2
                errors[case, user] += share * tail_sum(grid, axes)
                d_m = d_weights[case, user]
                for axis in range(0, axes, 2):
                    stream = counted[axis // 2]
                    for i in range(rx):
                        d_response = (share * np.sqrt(0.5)) * complex(
                            slopes[i, axis] + slopes[rx + i, axis + 1],
                            slopes[rx + i, axis] - slopes[i, axis + 1],
                        )
                        for beam in range(beams):
                            d_m[beam, stream] += channel[i, beam].conjugate() * d_response


@kernel(locals={"best": int64})
def _mmse_sic_bounds(
    cases: Cases, errors: Real, d_weights: Complex, grid: TailGrid, decision: Decision
) -> None:
    """Ordered MMSE cancellation, best SINR first, until all of the user's streams are decided."""
    channels, bits_per_symbol, links, weights, shares = cases
    responses, d_responses, row, d_row, taken = decision[:5]
    streams, rx = responses.shape
    basis = np.zeros((rx, streams + rx), np.complex128)
    rows = np.zeros((streams, rx), np.complex128)
    for case in range(len(links)):
        for user in range(channels.shape[1]):
            channel, symbol_bits = channels[links[case], user], bits_per_symbol[links[case]]
            stream_responses(channel, weights[case], responses)
            pending = 0.0  # the share of the user's bits that is not yet decided
            for stream in range(streams):
                taken[stream] = 0
                if inner_product(responses[stream], responses[stream]) == 0:
                    errors[case, user] += shares[case, user, stream] / 2
                else:
                    pending += shares[case, user, stream]
            while pending > 1e-9:
                mmse_rows(responses, 1.0, basis, rows)
                best, best_gain = -1, 0.0
                for stream in range(streams):
                    gain = inner_product(rows[stream], responses[stream]).real
                    if gain > best_gain * (1 + 1e-14):
                        best, best_gain = stream, gain
                if best < 0:
                    errors[case, user] += pending / 2
                    break
                for i in range(rx):
                    row[i] = rows[best, i]
                share = shares[case, user, best]
                pending = pending - share if pending - share > 1e-9 else 0.0
                spoiled = pending + share / ((symbol_bits[best] + 1) // 2)
                errors[case, user] += axis_error(decision, symbol_bits, best, spoiled, grid)
                _through_solve(basis, row, d_row, responses, d_responses)
                for i in range(rx):
                    d_responses[best, i] += d_row[i]
                    responses[best, i] = 0
                _to_weights(channel, d_responses, d_weights[case, user])


@kernel
def _sic_bounds(
    cases: Cases, errors: Real, d_weights: Complex, grid: TailGrid, decision: Decision
) -> None:
    """The paper's receiver: the filter (6), cancellation on each beam, and combining by SINR."""
    channels, bits_per_symbol, links, weights, shares = cases
    responses, d_responses, row, d_row, taken, d_taken = decision[:6]
    streams, rx = responses.shape
    beams = channels.shape[3]
    basis = np.zeros((rx, streams + rx), np.complex128)
    rows = np.zeros((streams, rx), np.complex128)
    biased = np.zeros((beams, rx), np.complex128)
    unbiased = np.zeros((beams, rx), np.complex128)
    d_unbiased = np.zeros((beams, rx), np.complex128)
    floors = np.zeros(beams)
    filters = _BeamFilters(biased, unbiased, d_unbiased, floors)
    for case in range(len(links)):
        for user in range(channels.shape[1]):
            channel, symbol_bits = channels[links[case], user], bits_per_symbol[links[case]]
            m, d_m = weights[case], d_weights[case, user]
            stream_responses(channel, m, responses)
            mmse_rows(responses, 1.0, basis, rows)
            _beam_filters(channel, m, rows, filters)
            for own in range(streams):
                share = shares[case, user, own]
                if share == 0:
                    continue
                if not _sinr_floors(channel, m, unbiased, own, floors):
                    errors[case, user] += share / 2
                    continue
                # The decisions on the earlier streams of each beam
                for beam in range(beams):
                    for earlier in range(own):
                        if floors[beam] == 0 or m[beam, earlier] == 0:
                            continue
                        for i in range(rx):
                            row[i] = unbiased[beam, i]
                        for stream in range(streams):
                            taken[stream] = m[beam, stream] if stream <= earlier else 0j
                        error = axis_error(decision, symbol_bits, earlier, share, grid)
                        errors[case, user] += error
                        for i in range(rx):
                            d_unbiased[beam, i] += d_row[i]
                        for stream in range(earlier + 1):
                            d_m[beam, stream] += d_taken[stream]
                # The decision on the user's own stream
                _combine(m, filters, own, row, taken)
                spoiled = share / ((symbol_bits[own] + 1) // 2)
                errors[case, user] += axis_error(decision, symbol_bits, own, spoiled, grid)
                _through_combining(channel, m, filters, own, (d_row, d_taken), d_m)
            # Carry the gradient back through the filters to M
            for beam in range(beams):
                gain = _response(biased[beam], channel, beam)
                if gain == 0:
                    continue
                along = inner_product(unbiased[beam], d_unbiased[beam])
                for i in range(rx):
                    d_row[i] = (d_unbiased[beam, i] - channel[i, beam] * along) / gain
                _through_solve(basis, biased[beam], d_row, responses, d_responses)
                for stream in range(streams):
                    d_m[beam, stream] += inner_product(d_row, responses[stream])
                    for i in range(rx):
                        d_responses[stream, i] += d_row[i] * m[beam, stream]
            _to_weights(channel, d_responses, d_m)


@kernel(inner=True)
def _response(row: Complex, channel: Complex, beam: int) -> complex:
    """``rowᴴ G f`` for one beam."""
    total = 0j
    for i in range(len(row)):
        total += row[i].conjugate() * channel[i, beam]
    return total


@kernel(inner=True)
def _beam_filters(channel: Complex, m: Complex, rows: Complex, filters: _BeamFilters) -> None:
    """Equation (6), and the same with unit gain on each beam that reaches the user."""
    biased, unbiased, d_unbiased, _ = filters
    for beam in range(len(m)):
        for i in range(len(channel)):
            total = 0j
            for stream in range(len(rows)):
                total += m[beam, stream].conjugate() * rows[stream, i]
            biased[beam, i] = total
            d_unbiased[beam, i] = 0
        gain = _response(biased[beam], channel, beam)
        for i in range(len(channel)):
            unbiased[beam, i] = biased[beam, i] * gain * (1 / (power(gain) + 1e-300))


@kernel(inner=True)
def _sinr_floors(channel: Complex, m: Complex, unbiased: Complex, own: int, floors: Real) -> bool:
    """The denominator of equation (10) on each beam that brings the stream, and 0 on the others.

    Returns whether there is such a beam.
    """
    reached = False
    for beam in range(len(m)):
        noise = inner_product(unbiased[beam], unbiased[beam]).real
        floors[beam] = 0.0 if m[beam, own] == 0 else noise
        if floors[beam] == 0:
            continue
        reached = True
        for other in range(len(m)):
            if other != beam:
                floors[beam] += power(_response(unbiased[beam], channel, other))
        for later in range(own + 1, m.shape[1]):
            floors[beam] += power(m[beam, later])
    return reached


@kernel(inner=True)
def _combine(m: Complex, filters: _BeamFilters, own: int, row: Complex, taken: Complex) -> None:
    """The decision that adds up the stream's beams by their SINR."""
    _, unbiased, _, floors = filters
    row[:] = 0
    taken[:] = 0
    for beam in range(len(m)):
        if floors[beam] > 0:
            part = m[beam, own] * (1 / floors[beam])
            for i in range(len(row)):
                row[i] += part * unbiased[beam, i]
            for stream in range(own + 1):
                taken[stream] += part.conjugate() * m[beam, stream]


@kernel(inner=True)
def _through_combining(
    channel: Complex, m: Complex, filters: _BeamFilters, own: int, gradients: tuple, d_m: Complex
) -> None:
    """Carry the ``gradients`` of a decision back through ``_combine`` and ``_sinr_floors``."""
    d_row, d_taken = gradients
    for beam in range(len(m)):
        if filters.floors[beam] == 0:
            continue
        unbiased, d_unbiased = filters.unbiased[beam], filters.d_unbiased[beam]
        inverse = 1 / filters.floors[beam]
        part = m[beam, own] * inverse
        d_part = inner_product(unbiased, d_row)
        for stream in range(own + 1):
            d_part += m[beam, stream] * d_taken[stream].conjugate()
            d_m[beam, stream] += part * d_taken[stream]
        d_m[beam, own] += d_part * inverse
        d_floor = -(d_part.conjugate() * part).real * inverse
        for later in range(own + 1, m.shape[1]):
            d_m[beam, later] += 2 * d_floor * m[beam, later]
        for i in range(len(d_row)):
            d_unbiased[i] += part.conjugate() * d_row[i] + 2 * d_floor * unbiased[i]
        for other in range(len(m)):
            if other != beam:
                leak = _response(unbiased, channel, other).conjugate()
                for i in range(len(d_row)):
                    d_unbiased[i] += 2 * d_floor * leak * channel[i, other]


@kernel(inner=True)
def _through_solve(
    basis: Complex, row: Complex, d_row: Complex, responses: Complex, d_responses: Complex
) -> None:
    """For ``row = (I + Σ e eᴴ)⁻¹ b``: turn ``d_row`` into ``d_b``, and add to each ``d_e``.

    That inverse is ``Q₂ᴴ Q₂``, for the triangle ``Q₂`` that ``mmse_rows`` leaves in ``basis``.
    """
    streams, rx = responses.shape
    for k in range(rx - 1, -1, -1):
        total = 0j
        for i in range(k + 1):
            total += basis[k, streams + i] * d_row[i]
        d_row[k] = total
    for i in range(rx):
        total = 0j
        for k in range(i, rx):
            total += basis[k, streams + i].conjugate() * d_row[k]
        d_row[i] = total
    for stream in range(len(responses)):
        forward = inner_product(row, responses[stream])
        backward = inner_product(d_row, responses[stream])
        for i in range(len(row)):
            d_responses[stream, i] -= d_row[i] * forward + row[i] * backward


@kernel(inner=True)
def _to_weights(channel: Complex, d_responses: Complex, d_weights: Complex) -> None:
    """Move a gradient from the columns of ``G F M`` to ``M``, and leave zeros."""
    for stream in range(len(d_responses)):
        for i in range(len(channel)):
            for beam in range(len(d_weights)):
                d_weights[beam, stream] += channel[i, beam].conjugate() * d_responses[stream, i]
            d_responses[stream, i] = 0
