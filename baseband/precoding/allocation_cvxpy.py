"""Problem (13) by cvxpy: the reference for the closed form, open to a caller's own terms."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from baseband.analysis.rates import paper_rates, sic_order
from baseband.arrays import Real
from baseband.errors import InputError, RunError
from baseband.precoding.allocation import InfeasibleError, PowerProblem, checked_problem, rounded_up

Constraints = Callable[[Any], Iterable[Any]]

# cvxpy takes seconds for a few hundred entries, and its time grows faster than their number.
_MAX_ENTRIES = 1024
_MAX_ROUNDS = 500
_SETTLED_BITS = 1e-9
# Clarabel can stall when gains differ by many orders; shorter steps then get through.
_STEP_FRACTIONS = (0.9, 0.7, 0.5)
# What it aims for, and what it may settle for: cvxpy's "inaccurate" is then still within 1e-7.
_TOLERANCES = {
    "tol_gap_abs": 1e-10,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
    "reduced_tol_gap_abs": 1e-8,
    "reduced_tol_gap_rel": 1e-8,
    "reduced_tol_feas": 1e-8,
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
            powers, and a series of convex problems leads to a stationary point. With no ε and no
            ``constraints`` that is the optimum; otherwise it may be a local one.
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
    floors = _floors(problem, shares)
    if constraints is not None:
        floors += _checked_constraints(constraints(shares * total))
    concave, convex = _objective(problem.gains * total, weights, shares)
    tangent = cp.Parameter(shares.shape, value=np.zeros(shares.shape))
    if convex:
        concave += cp.sum(cp.multiply(tangent, shares))
    program = cp.Problem(cp.Maximize(concave), [*floors, cp.sum(shares) <= 1])

    best = -np.inf
    for _ in range(_MAX_ROUNDS):
        if not _solve(program):
            raise _extra_infeasible(shares, floors, total)
        found = np.maximum(shares.value, 0.0)
        value = (weights * paper_rates(problem.gains, found * total)).sum()
        if not convex or value - best < _SETTLED_BITS:
            return found * total
        best = value
        tangent.value = sum(-step * tail / (a + (tail * found).sum()) for step, a, tail in convex)
    raise RunError(f"the weighted problem did not settle in {_MAX_ROUNDS} rounds")


def _floors(problem: PowerProblem, shares: Any) -> list[Any]:
    """C1, and C3 multiplied out: ``p ≥ (2^R − 1)(1/h² + w)``."""
    total = float(problem.total_power)
    floors = [shares >= problem.min_power / total]
    dead = problem.gains == 0
    if dead.any():
        floors.append(shares[dead] <= problem.min_power[dead] / total)
    for beam, order in enumerate(sic_order(problem.gains)):
        for position, user in enumerate(order):
            sinr = problem.min_sinr[beam, user]
            if sinr > 0:
                stronger = np.isin(np.arange(len(order)), order[position + 1 :])
                noise = 1 / (problem.gains[beam, user] * total)
                floors.append(shares[beam, user] >= sinr * (noise + shares[beam] @ stronger))
    return floors


def _objective(
    gains: Real, weights: Real, shares: Any
) -> tuple[Any, list[tuple[float, float, Real]]]:
    """The weighted sum rate in nats, up to a constant.

    With ``a = 1/h²`` and ``w`` the power of a user and all stronger ones, each user but the
    weakest adds ``log((a + w) / (a_weaker + w))``. That equals ``−log(1 + gap / (a + w))``, which
    cvxpy accepts as a logistic, and which keeps its precision when the gains are far apart.

    Returns:
        The concave part, and the rest as ``(step, a, tail)`` for ``−step · log(a + Σ tail · p)``.
    """
    concave = cp.Constant(0.0)
    convex: list[tuple[float, float, Real]] = []
    for beam, order in enumerate(sic_order(gains)):
        users = order[gains[beam, order] > 0]
        weaker_noise, weaker_weight = np.inf, 0.0
        for position, user in enumerate(users):
            noise = 1 / gains[beam, user]
            step = weights[beam, user] - weaker_weight
            tail = np.zeros(gains.shape)
            tail[beam, users[position:]] = 1
            level = cp.log((noise + shares[beam] @ tail[beam]) / (noise + 1))
            if position and noise < weaker_noise:
                gap = np.log((weaker_noise - noise) / (noise + 1))
                concave -= min(weaker_weight, weights[beam, user]) * cp.logistic(gap - level)
            if step > 0:
                concave += step * level
            elif step < 0:
                convex.append((-step, weaker_noise, tail))
            weaker_noise, weaker_weight = noise, weights[beam, user]
    return concave, convex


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
