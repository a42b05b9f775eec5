"""What ``min-ber`` minimises: a bound on the mean BER over users and carriers.

The gradient of ``f`` in a complex ``x`` is ``∂f/∂Re x + j ∂f/∂Im x``, and is named ``d_x``.
"""

from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.lbfgs import finish, new_ascent, next_point
from baseband.kernels.solves import inner_product, stream_responses
from baseband.precoding.min_ber.cancelling import (
    ENUMERATED,
    Stage,
    empty_stage,
    mmse_sic_bound,
    sic_bound,
)
from baseband.precoding.min_ber.tails import TailGrid, empty_grid
from baseband.precoding.min_ber.union import union_bound

# The detectors for which there is a bound.
BOUNDED = ("sic", "mmse-sic", "ml")
_SIC = BOUNDED.index("sic")
# Each carrier counts twice: as sounded, and with a small weight on a radio that adds distortion.
# The second term matters only where the first leaves almost no errors, and there it adds margin.
_CONDITION_WEIGHTS = (1.0, 1e-3)
# An optimisation ends when several steps in a row each lower the measure by less than this share.
_TOLERANCE = 0.01


class Bands(NamedTuple):
    """A list of subbands, each with its beams and its assignment of users to columns.

    Attributes:
        channels: ``G F`` over the noise deviation, ``[bands, carriers, 2, columns, rx, beams]``:
            as sounded, and with distortion.
        grams: ``[bands, carriers, beams, beams]``. The power of ``M`` is ``tr(Mᴴ gram M)``.
        portions: ``[bands, carriers]``, each carrier's share of the whole band.
        bits_per_symbol: ``[bands, streams]``.
        columns: ``[streams]``, the column of each stream.
        detector: Its index in ``BOUNDED``.
    """

    channels: Complex
    grams: Complex
    portions: Real
    bits_per_symbol: Integer
    columns: Integer
    detector: int


class _Workspace(NamedTuple):
    """One carrier's ``M`` at unit power, its gradient for all users and for one, and ``gram M``."""

    weights: Complex
    d_weights: Complex
    d_user: Complex
    radiated: Complex
    responses: Complex


def minimise(
    bands: Bands, which: Integer, starts: Complex, evaluations: int
) -> tuple[Complex, Real]:
    """Lower the measure from each of ``[count, beams, streams]`` weights, on the bands ``which``.

    The variables are factors on the entries of a start. So weak entries move as fast as strong
    ones, and a zero stays zero. Each carrier is scaled to unit power, whatever the weights' size.

    Returns:
        The best weights and their measure. With one evaluation, the starts are only measured.
    """
    users, rx, beams = bands.channels.shape[3:]
    streams = len(bands.columns)
    starts = np.array(starts, np.complex128, order="C")  # another layout would compile again
    sent = starts.any(axis=1, keepdims=True) & (bands.columns == np.arange(users)[:, None])
    # Each stream's share of each user's BER, [count, users, streams]
    shares = np.ascontiguousarray(sent / sent.sum(axis=2, keepdims=True))
    factors, d_factors, *matrices = np.zeros((5, beams, streams), np.complex128)
    work = _Workspace(*matrices, *(np.zeros((streams, size), complex) for size in (beams, rx)))
    if BOUNDED[bands.detector] == "ml":
        grid, stage = empty_grid(2 * rx, 2 * streams), None
    else:
        grid, stage = empty_grid(1, 2 + ENUMERATED), empty_stage(rx, beams, streams)
    found, values = (starts != 0).astype(np.complex128), np.full(len(starts), np.inf)
    problems = which, shares, starts, found.view(float).reshape(len(found), -1), values
    variables = factors, d_factors, new_ascent(factors, d_factors)
    _minimise_each(bands, problems, evaluations, variables, work, grid, stage)
    return starts * found, values


@kernel
def _minimise_each(
    bands: Bands,
    problems: tuple,
    evaluations: int,
    variables: tuple,
    work: _Workspace,
    grid: TailGrid,
    stage: Stage | None,
) -> None:
    """Maximise ``−ln(measure)`` for each problem. Updates its factors and its value."""
    which, shares, starts, points, values = problems
    factors, d_factors, ascent = variables
    for n in range(len(which)):
        for i in range(len(ascent.point)):
            ascent.point[i] = points[n, i]
        for _ in range(evaluations):
            design = which[n], shares[n], starts[n], factors, d_factors
            value = _measure(bands, design, work, grid, stage)
            values[n] = min(values[n], value)
            for i in range(len(ascent.gradient)):
                ascent.gradient[i] *= -1 / value
            if not next_point(ascent, -np.log(value), _TOLERANCE):
                break
        finish(ascent)
        for i in range(len(ascent.point)):
            points[n, i] = ascent.point[i]


@kernel(inner=True)
def _measure(
    bands: Bands, design: tuple, work: _Workspace, grid: TailGrid, stage: Stage | None
) -> float:
    """The measure of ``start · factors``. Fills ``d_factors``."""
    band, shares, start, factors, d_factors = design
    weights, d_weights, _, radiated, _ = work
    bits_per_symbol = bands.bits_per_symbol[band]
    beams, streams = start.shape
    # The bounds take BPSK to lie on I, and count a QAM stream's errors on I for both axes.
    # Beside BPSK the two axes differ, so a second pass rotates the BPSK streams by 90°.
    passes = 2 if min(bits_per_symbol) == 1 else 1
    d_factors[:] = 0
    total = 0.0
    for step in range(passes * bands.portions.shape[1]):
        carrier = step // passes
        rotation = complex(1 - 2 * (step % passes), 1) * np.sqrt(0.5)
        for beam in range(beams):
            for stream in range(streams):
                phasor = rotation if bits_per_symbol[stream] == 1 else 1 + 0j
                weights[beam, stream] = start[beam, stream] * factors[beam, stream] * phasor
        stream_responses(bands.grams[band, carrier], weights, radiated)
        power = 1e-100
        for beam in range(beams):
            for stream in range(streams):
                power += (weights[beam, stream].conjugate() * radiated[stream, beam]).real
        scale = 1 / np.sqrt(power)
        for beam in range(beams):
            for stream in range(streams):
                weights[beam, stream] *= scale

        portion = bands.portions[band, carrier] / passes / len(shares)
        channels = bands.channels[band, carrier]
        bound = _carrier_bound(channels, bits_per_symbol, shares, bands.detector, work, grid, stage)
        total += portion * bound

        # The chain rule, through the scale and then through the factors
        along = 0.0
        for beam in range(beams):
            along += inner_product(weights[beam], d_weights[beam]).real
        for beam in range(beams):
            for stream in range(streams):
                phasor = rotation if bits_per_symbol[stream] == 1 else 1 + 0j
                slope = d_weights[beam, stream] - along * scale * radiated[stream, beam]
                slope *= (start[beam, stream] * phasor).conjugate()
                d_factors[beam, stream] += portion * scale * slope
    return total


@kernel(inner=True)
def _carrier_bound(
    channels: Complex,
    bits_per_symbol: Integer,
    shares: Real,
    detector: int,
    work: _Workspace,
    grid: TailGrid,
    stage: Stage | None,
) -> float:
    """The sum of the users' bounds for ``work.weights``. Fills ``work.d_weights``."""
    weights, d_weights, d_user, _, responses = work
    d_weights[:] = 0
    total = 0.0
    for condition, importance in enumerate(_CONDITION_WEIGHTS):
        for user in range(len(shares)):
            link = channels[condition, user], bits_per_symbol, weights, d_user
            d_user[:] = 0
            bound, slope = 0.0, 1.0
            if stage is None:
                for own, share in enumerate(shares[user]):
                    if share > 0:
                        bound += union_bound(link, own, share, responses, grid)
                # A large union bound counts each error many times. Taken in full, it would let one
                # user in a deep fade draw the power that all the others need.
                bound, slope = np.log1p(bound), 1 / (1 + bound)
            elif detector == _SIC:
                bound = sic_bound(link, shares[user], responses, stage, grid)
            else:
                bound = mmse_sic_bound(link, shares[user], responses, stage, grid)
            total += importance * bound
            for beam in range(len(weights)):
                for stream in range(weights.shape[1]):
                    d_weights[beam, stream] += importance * slope * d_user[beam, stream]
    return total
