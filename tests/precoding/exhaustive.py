"""A slow reference for the adaptive schemes: every schedule of a family, from random starts.

``optimum`` shares no code with the search. Families are written from their definitions, SINRs come
from whole covariances, and the optimiser is Adam on the beams and their log-amplitudes.
"""

from dataclasses import replace
from itertools import combinations, permutations, product

import numpy as np

from baseband.coding.mcs import CODED_CURVE
from baseband.precoding.adaptive.problem import Objective, PrecoderProblem, along_modes
from baseband.precoding.adaptive.search import best_designs
from tests.reference import gaussian


def subsets(items, least=0):
    return [c for size in range(least, len(items) + 1) for c in combinations(items, size)]


def partitions(users):
    if not users:
        yield []
        return
    for mates in subsets(users[1:]):
        for rest in partitions([k for k in users[1:] if k not in mates]):
            yield [(users[0], *mates), *rest]


def chain(order):
    return [(k, order[n:]) for n, k in enumerate(order)]


def schedules_serving(scheme, served, weights):
    """Lists of ``(owner, decoders)``, in the order of decoding."""
    private = [(k, (k,)) for k in served]
    if scheme == "sdma" or len(served) == 1:
        yield private
    elif scheme == "noma":
        yield from map(chain, permutations(served))
    elif scheme == "mimo-noma":
        for groups in partitions(served):
            for orders in product(*map(permutations, groups)):
                yield [stream for order in orders for stream in chain(order)]
    elif scheme == "pdma":
        for order in permutations(served):
            for later in product(*(subsets(order[n + 1 :]) for n in range(len(order)))):
                yield [(k, (k, *others)) for k, others in zip(order, later, strict=True)]
    elif scheme in ("rsma", "hrs"):
        for groups in partitions(served) if scheme == "hrs" else [[]]:
            audiences = [served, *(group for group in groups if 1 < len(group) < len(served))]
            for common, own in product(subsets(audiences), subsets(private)):
                streams = [(max(each, key=lambda k: weights[k]), each) for each in common]
                if {k for k, _ in [*streams, *own]} == set(served):
                    yield [*streams, *own]


def family(scheme, weights):
    """The family's schedules. Of those in which each user decodes the same, one is kept."""
    users, found = range(len(weights)), {}
    for served in subsets(users, 1):
        for schedule in schedules_serving(scheme, served, weights):
            streams = [(k, frozenset(decoders)) for k, decoders in schedule]
            found[tuple(tuple(s for s in streams if k in s[1]) for k in users)] = streams
    return list(found.values())


def optimum(scheme, objective, starts=4):
    """The highest weighted sum on the first carrier, with no limit on a stream's rate."""
    _, users, rx, tx = objective.channels.shape
    # One message of several streams has any covariance, so it includes the choice of fewer streams.
    modes, rng = min(rx, tx), np.random.default_rng(0)
    schedules = family(scheme, objective.weights) * starts
    size = modes * max(map(len, schedules))
    decoders = np.zeros((len(schedules), size, users), bool)
    weights = np.zeros((len(schedules), size))
    for n, schedule in enumerate(schedules):
        for s, (owner, audience) in enumerate(each for each in schedule for _ in range(modes)):
            decoders[n, s, list(audience)] = True
            weights[n, s] = objective.weights[owner]
    beams = gaussian(rng, len(schedules), size, tx)
    levels = rng.normal(size=weights.shape) * 0.5 + decoders.sum(axis=2)
    best = 0.0
    for steps, keep in ((200, 32), (400, 0)):
        values = adam(objective, decoders, weights, (beams, levels), steps)
        best, leaders = max(best, values.max()), np.argsort(-values)[:keep]
        decoders, weights, beams, levels = (a[leaders] for a in (decoders, weights, beams, levels))
    return best


def adam(objective, decoders, weights, variables, steps):
    """Move the beams and their levels in place. Returns the best value that each schedule had."""
    beams, levels = variables
    means, squares, best = [0, 0], [0, 0], 0
    for step in range(1, steps + 1):
        beams /= np.linalg.norm(beams, axis=2, keepdims=True)
        sizes = np.exp(levels) * (weights > 0)
        sizes /= np.linalg.norm(sizes, axis=1, keepdims=True)
        precoder = beams * sizes[..., None]
        value, gradient = weighted_sum(objective, decoders, weights, precoder)
        best = np.maximum(best, value)
        radial = (gradient.conj() * precoder).real.sum(axis=2)
        by_level = radial - sizes**2 * radial.sum(axis=1, keepdims=True)
        by_beam = gradient * sizes[..., None] - beams * radial[..., None]
        pace = 0.2 * 0.01 ** (step / steps)
        for n, (variable, slope) in enumerate([(beams, by_beam), (levels, by_level)]):
            means[n] = 0.8 * means[n] + 0.2 * slope
            squares[n] = 0.9 * squares[n] + 0.1 * abs(slope) ** 2
            if variable is levels and step < steps / 3:
                continue  # until the beams have settled, streams would be switched off wrongly
            variable += pace * (1 + n) * means[n] / np.sqrt(squares[n] + 1e-20)
    return best


def weighted_sum(objective, decoders, weights, precoder):
    """Each schedule's value after its pilots, and the gradient of its weighted sum."""
    curve, channels = objective.curve, objective.channels[0]
    _, rx, tx = channels.shape
    decodes = decoders.mT
    heard = (channels.reshape(-1, tx) @ precoder.mT).reshape(*decodes.shape[:2], rx, -1).mT
    outer = heard[..., None] * heard[..., None, :].conj()
    noise = 1 + objective.errors * (~decodes @ (abs(precoder) ** 2).sum(axis=2)[..., None])[..., 0]
    cancelled = np.cumsum(outer * decodes[..., None, None], axis=2)
    left = outer.sum(axis=2, keepdims=True) - cancelled + noise[..., None, None, None] * np.eye(rx)
    filters = heard / left[..., 0] if rx == 1 else np.linalg.solve(left, heard[..., None])[..., 0]
    sinrs = (heard.conj() * filters).real.sum(axis=3)
    rates = np.where(decodes, curve.slope * np.log2(1 + sinrs / curve.gap), 1e3)
    least = rates.min(axis=1)
    sent = (least >= max(curve.least, 1e-3)) & (weights > 0)
    beams = np.minimum(sent.sum(axis=1), np.minimum(tx, rx * decodes.any(axis=2).sum(axis=1)))
    value = (weights * least * sent).sum(axis=1) * (1 - curve.pilot_cost * beams)

    shares = np.exp((least[:, None] - rates) / 0.02) * decodes
    prices = shares / (shares.sum(axis=1, keepdims=True) + 1e-30) * weights[:, None]
    prices /= curve.gap + sinrs
    interferes = np.triu(np.ones((weights.shape[1],) * 2, bool), 1) | ~decodes[:, :, None]
    passed = np.einsum("nksa,nkja->nksj", filters.conj(), heard) * interferes
    by_heard = prices[..., None] * filters
    by_heard -= np.einsum("nksj,nksa->nkja", passed, by_heard)
    by_noise = objective.errors * (prices * (abs(filters) ** 2).sum(axis=3)).sum(axis=2)
    gradient = np.tensordot(by_heard, channels.conj(), ([1, 3], [0, 1]))
    return value, gradient - precoder * (~decoders @ by_noise[..., None])


def line_of_sight(angles_deg, gains_db, tx=2):
    """Channels ``[1, users, 1, tx]`` from a half-wavelength array."""
    phases = np.pi * np.outer(np.sin(np.radians(angles_deg)), range(tx))
    return (10 ** (np.array(gains_db)[:, None] / 20) * np.exp(1j * phases))[None, :, None]


def random_geometry(rng, users, tx=2):
    """Users within 60° of broadside at 0 to 35 dB, with weights near proportional fairness."""
    gains_db = rng.uniform(0, 35, users)
    weights = rng.uniform(0.5, 2, users) / np.log2(1 + tx * 10 ** (gains_db / 10))
    return line_of_sight(rng.uniform(-60, 60, users), gains_db, tx), weights


def random_objective(rng, users, tx=2, rx=1, coded=False):
    """A line of sight, or Rayleigh fading with several RX antennas. ``coded`` is as on a link."""
    channels, weights = random_geometry(rng, users, tx)
    if rx > 1:
        channels = abs(channels[..., :1]) * gaussian(rng, 1, users, rx, tx)
    if not coded:
        return Objective(channels, np.zeros(users), weights)
    errors = rng.random(users) * (1 + 0.01 * (abs(channels) ** 2).mean(axis=(0, 2, 3)))
    return Objective(channels, errors, weights, replace(CODED_CURVE, most=1e3, pilot_cost=0.02))


def searched(scheme, objective):
    """What the search under test finds, in the units of ``optimum``."""
    problem = PrecoderProblem(replace(objective, channels=along_modes(objective.channels)), [0])
    return max(design.value for design in best_designs(problem, scheme)) * objective.weights.max()
