"""Problem (13) by cvxpy: the reference for the closed form, with weights and extra constraints."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from baseband.analysis.rates import paper_rates, sic_order
from baseband.arrays import Mask, Real
from baseband.errors import InputError, RunError
from baseband.precoding.allocation import InfeasibleError, PowerProblem, checked_problem, rounded_up

Constraints = Callable[[Any], Iterable[Any]]

# cvxpy's time grows faster than the number of entries.
_MAX_ENTRIES = 1024
_MAX_ROUNDS = 500
_SETTLED_BITS = 1e-9
# Clarabel can stall when gains differ by many orders; shorter steps then get through.
_STEP_FRACTIONS = (0.9, 0.7, 0.5)
# The target and the accepted tolerances. cvxpy's "inaccurate" is then still within 1e-7.
_TOLERANCES = {
    prefix + name: tolerance
    for prefix, tolerance in (("tol_", 1e-10), ("reduced_tol_", 1e-8))
    for name in ("gap_abs", "gap_rel", "feas")
}


def optimal_power_cvxpy(
    gains: ArrayLike,
    total_power: float,
    *,
    min_rate: ArrayLike = 0.0,
    epsilon: float = 0.0,
    selected: ArrayLike | None = None,
    weights: ArrayLike = 1.0,
    constraints: Constraints | None = None,
) -> Real:
    """Solve problem (13) for one drop with cvxpy.

    The first five arguments and the result are those of ``optimal_power``, without batch axes.

    Args:
        weights: The weight of each rate in the objective, ``[users]`` or ``[beams, users]``.
            Where a weaker user outweighs a stronger one the objective is not concave in the
            powers, and a series of convex problems leads to a stationary point. Without ε and
            ``constraints`` that point is the optimum. Otherwise it may be a local optimum.
        constraints: A function from the powers, a ``[beams, users]`` cvxpy expression, to a list
            of further convex constraints, as in ``lambda p: [p.sum(axis=1) <= 4]``.

    >>> capped = optimal_power_cvxpy([[1.0, 4.0]], 10.0, constraints=lambda p: [p[0, 1] <= 2])
    >>> capped.round(4).tolist()
    [[8.0, 2.0]]
    """
    problem = checked_problem(gains, total_power, min_rate, epsilon, selected)
    if problem.gains.ndim != 2:
        raise InputError(
            "cvxpy solves one drop: give gains as [beams, users], or use optimal_power"
        )
    if np.count_nonzero(problem.gains) > _MAX_ENTRIES:
        raise InputError(
            f"cvxpy takes up to {_MAX_ENTRIES} gains above 0, and there are "
            f"{np.count_nonzero(problem.gains)}; use optimal_power, or set unused gains to 0"
        )
    weights = _checked_weights(weights, problem.gains.shape)
    problem.check(problem.solve(0.0))

    # In shares of P_sum, so that the solver's tolerances mean the same at any power.
    total = float(problem.total_power)
    shares = cp.Variable(problem.gains.shape, nonneg=True)
    entries = _Entries(problem, weights)
    floors = _floors(problem, entries, shares)
    if constraints is not None:
        floors += _checked_constraints(constraints(shares * total))
    concave = _concave_part(entries, shares)
    # The rest is −fall · log(a_weaker + w) where the weights fall. Its tangent represents it.
    falls = np.maximum(entries.weaker_weight - entries.weight, 0)
    tangent = cp.Parameter(len(falls), value=np.zeros(len(falls))) if falls.any() else None
    if tangent is not None:
        concave += tangent @ shares[entries.index]
    program = cp.Problem(cp.Maximize(concave), [*floors, cp.sum(shares) <= 1])

    best = -np.inf
    for _ in range(_MAX_ROUNDS):
        if not _solve(program):
            raise _extra_infeasible(shares, floors, total)
        found = np.maximum(shares.value, 0.0)
        value = (weights * paper_rates(problem.gains, found * total)).sum()
        if tangent is None or value - best < _SETTLED_BITS:
            return found * total
        best = value
        powers = entries.tails @ found[entries.index]
        tangent.value = -(falls / (entries.weaker_noise + powers)) @ entries.tails
    raise RunError(f"the weighted problem did not settle in {_MAX_ROUNDS} rounds")


class _Entries:
    """The entries that have gain, beam after beam, and on each beam from the weakest user up.

    Attributes:
        noise: ``a = 1/h²``, as a share of ``P_sum``.
        tails: ``tails @ p`` is ``w``, the power of each entry and of the stronger ones on its beam.
    """

    def __init__(self, problem: PowerProblem, weights: Real) -> None:
        order = sic_order(problem.gains)
        beams, places = np.take_along_axis(problem.gains, order, axis=1).nonzero()
        self.index = beams, order[beams, places]
        self.noise = 1 / (problem.gains[self.index] * problem.total_power)
        self.weight = weights[self.index]
        self.tails = np.triu(beams[:, None] == beams).astype(float)
        weakest = np.diff(beams, prepend=-1) > 0
        self.weaker_noise = np.where(weakest, np.inf, np.roll(self.noise, 1))
        self.weaker_weight = np.where(weakest, 0.0, np.roll(self.weight, 1))


def _floors(problem: PowerProblem, entries: _Entries, shares: Any) -> list[Any]:
    """C1, and C3 multiplied out: ``p ≥ (2^R − 1)(a + w − p)``."""
    least, dead = problem.min_power / problem.total_power, problem.gains == 0
    floors = [shares >= least]
    if dead.any():
        floors.append(shares[dead] <= least[dead])
    sinrs = problem.min_sinr[entries.index]
    if sinrs.any():
        powers, stronger = shares[entries.index], np.triu(entries.tails, 1)
        floors.append(powers >= cp.multiply(sinrs, entries.noise + stronger @ powers))
    return floors


def _concave_part(entries: _Entries, shares: Any) -> Any:
    """The concave part of the weighted sum rate in nats, up to a constant.

    Each user but the weakest adds ``log((a + w) / (a_weaker + w)) = −log(1 + gap / (a + w))``.
    cvxpy accepts this as a logistic, and it keeps its precision when the gains are far apart.
    """
    noise, gaps = entries.noise, entries.weaker_noise - entries.noise

    def levels(some: Mask) -> Any:
        received = noise[some] + entries.tails[some] @ shares[entries.index]
        return cp.log(received / (noise[some] + 1))

    concave = cp.Constant(0.0)
    rises = entries.weight - entries.weaker_weight
    if (rises > 0).any():
        concave += rises[rises > 0] @ levels(rises > 0)
    common = np.minimum(entries.weight, entries.weaker_weight)
    paired = (common > 0) & (gaps > 0)
    if paired.any():
        log_gaps = np.log(gaps[paired] / (noise[paired] + 1))
        concave -= common[paired] @ cp.logistic(log_gaps - levels(paired))
    return concave


def _solve(program: Any) -> bool:
    """Solve ``program``, and say whether it is feasible."""
    for fraction in _STEP_FRACTIONS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # the status says how it went
                program.solve(solver=cp.CLARABEL, max_step_fraction=fraction, **_TOLERANCES)
        except cp.SolverError:
            continue
        if program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.INFEASIBLE):
            return bool(program.status != cp.INFEASIBLE)
    raise RunError("cvxpy's solver did not converge; scale the constraints, or use optimal_power")


def _extra_infeasible(shares: Any, floors: list[Any], total: float) -> InfeasibleError:
    """The error for a problem that only the caller's constraints make infeasible."""
    least = cp.Problem(cp.Minimize(cp.sum(shares)), floors)
    needed = float(least.value) * total if _solve(least) else np.inf
    cause = (
        f"need more than C2's total power of {total:.6g}; {rounded_up(needed):.6g} would do"
        if needed < np.inf
        else "conflict with C1, C3 or each other, and no total power would do"
    )
    message = f"problem (13) is infeasible: the extra constraints {cause}"
    return InfeasibleError(message, "extra", needed)


def _checked_weights(weights: ArrayLike, shape: tuple[int, ...]) -> Real:
    given = np.asarray(weights, dtype=float)
    if given.shape not in ((), shape[1:], shape):
        raise InputError(f"weights must be {[shape[1]]} or {list(shape)}, not {list(given.shape)}")
    if not (given.min() >= 0 and 0 < given.max() < np.inf):
        raise InputError("weights must be finite and not negative, and one must be above 0")
    return np.broadcast_to(given / given.max(), shape)


def _checked_constraints(constraints: Iterable[Any]) -> list[Any]:
    listed = list(constraints) if isinstance(constraints, Iterable) else [None]
    if not all(isinstance(each, cp.Constraint) and each.is_dcp() for each in listed):
        raise InputError(
            "constraints must return a list of cvxpy constraints that follow its rules of "
            "convexity, as in lambda p: [p.sum(axis=1) <= 4]"
        )
    return listed
