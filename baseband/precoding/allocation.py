"""Problem (13): the powers that maximise the paper's sum rate for fixed gains."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from baseband.analysis.rates import sic_order
from baseband.arrays import Integer, Real
from baseband.errors import InputError, RunError
from baseband.precoding.water_filling import water_fill

# Floors that exceed the budget by this share or less are rounding error, as when ε = P_sum / beams.
ROUNDING = 1e-12


class InfeasibleError(RunError):
    """No powers satisfy C1, C2 and C3 together.

    Attributes:
        constraint: ``"C1"`` or ``"C3"``, the constraint that needs more power than C2 allows.
            It is ``"extra"`` for the constraints that a caller has added.
        needed_power: A ``P_sum`` that is sufficient, or infinity if there is none.
    """

    def __init__(self, message: str, constraint: str = "C3", needed_power: float = np.inf) -> None:
        super().__init__(message)
        self.constraint = constraint
        self.needed_power = needed_power


@dataclass(frozen=True)
class PowerProblem:
    """Problem (13) for a batch of drops.

    Attributes:
        gains: ``h²``, ``[..., beams, users]``.
        min_sinr: ``2^R_min − 1`` of C3, of the same shape; zero where there is no gain.
        min_power: δ of C1, of the same shape; above zero for at most one user of a beam.
        total_power: ``P_sum`` of C2, ``[...]``.
    """

    gains: Real
    min_sinr: Real
    min_power: Real
    total_power: Real

    def solve(self, budget: ArrayLike) -> Real:
        """The optimum for a ``[...]`` budget, or the floors where they alone take more."""
        with np.errstate(divide="ignore", over="ignore"):
            noise = 1 / self.gains
        shape = (-1, *noise.shape[-2:])
        powers = np.empty(noise.shape)
        water_fill(
            np.ascontiguousarray(noise).reshape(shape),
            np.ascontiguousarray(sic_order(self.gains)).reshape(shape),
            np.ascontiguousarray(self.min_sinr).reshape(shape),
            self.min_power.reshape(shape),
            np.full(noise.shape[:-2], budget, dtype=float).reshape(-1),
            powers.reshape(shape),
        )
        return powers

    def check(self, powers: Real) -> None:
        """Raise for the drop whose ``powers``, as ``solve`` gave them, exceed C2 by the most."""
        needed = powers.sum(axis=(-1, -2))
        failed = needed > self.total_power * (1 + ROUNDING)
        if not failed.any():
            return
        worst = np.unravel_index(np.argmax(needed / self.total_power), needed.shape)
        total = float(self.total_power[worst])
        least = float(needed[worst])
        by_epsilon = self.min_power[worst].sum() > total * (1 + ROUNDING)
        constraint, key = ("C1", "epsilon") if by_epsilon else ("C3", "min_rate")
        lowered = "epsilon and min_rate" if by_epsilon and self.min_sinr[worst].any() else key
        where = f" in {failed.sum()} of {failed.size} drops; in the worst" if failed.ndim else ""
        raise InfeasibleError(
            f"problem (13) is infeasible{where}: {constraint} ({key}) needs more than C2's total "
            f"power of {total:.6g}. A total power of {rounded_up(least):.6g} "
            f"({10 * np.log10(least / total):.2f} dB more) would do; or lower {lowered}",
            constraint,
            least,
        )


def rounded_up(power: float) -> float:
    """``power`` with the margin that keeps it sufficient when it is printed to six digits."""
    return power * (1 + 5e-6)


def checked_problem(
    gains: ArrayLike,
    total_power: ArrayLike,
    min_rate: ArrayLike,
    epsilon: ArrayLike,
    selected: ArrayLike | None,
) -> PowerProblem:
    """The arguments of ``optimal_power`` as a problem, or an error that names the bad one."""
    if np.ndim(gains) < 2 or 0 in np.shape(gains)[-2:]:
        raise InputError(f"gains must be [..., beams, users], not {list(np.shape(gains))}")
    shape = np.shape(gains)
    squared = np.abs(_checked("gains", gains, shape))  # 1 / -0.0 would be the least noise of all
    total = _checked("total_power", total_power, shape[:-2])
    if (total == 0).any():
        raise InputError("total_power must be above 0; it is a power, not decibels")
    _checked("min_rate", min_rate, shape)
    sinr = np.expm1(np.log(2) * np.asarray(min_rate, float))
    slack = _checked("epsilon", epsilon, shape[:-2])
    min_power = np.zeros(shape)
    if slack.any():
        columns = _checked_selected(selected, shape)
        np.put_along_axis(min_power, columns[..., None], slack[..., None, None], axis=-1)
    return PowerProblem(squared, np.where(squared > 0, sinr, 0.0), min_power, total)


def _checked(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Real:
    if np.iscomplexobj(value):
        raise InputError(f"{name} must be real, not complex")
    array = np.asarray(value, dtype=float)
    if array.size and not 0 <= array.min() <= array.max() < np.inf:
        raise InputError(f"{name} must be finite and not negative")
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {list(array.shape)}, which does not broadcast to {list(shape)}"
        ) from None


def _checked_selected(selected: ArrayLike | None, shape: tuple[int, ...]) -> Integer:
    columns = np.asarray(selected)
    if columns.dtype.kind not in "iu" or columns.shape not in (shape[-2:-1], shape[:-1]):
        raise InputError(f"epsilon needs selected: a user's index for each of {shape[-2]} beam(s)")
    if columns.min() < 0 or columns.max() >= shape[-1]:
        raise InputError(f"selected must count users from 0 to {shape[-1] - 1}")
    return np.broadcast_to(columns, shape[:-1])


def optimal_power(
    gains: ArrayLike,
    total_power: ArrayLike,
    *,
    min_rate: ArrayLike = 0.0,
    epsilon: ArrayLike = 0.0,
    selected: ArrayLike | None = None,
) -> Real:
    """Solve problem (13) in closed form, for a batch of drops.

    The powers ``p`` maximise ``Σ log2(1 + h² p / (1 + h² w))`` over all beams and users. Here ``w``
    is the power of the stronger users on the same beam.

    Args:
        gains: ``h²`` of equation (8), ``[..., beams, users]``. An entry with zero gain is exempt
            from C3 and gets no power beyond C1's, so zeros also confine the result to a pattern.
        total_power: ``P_sum`` of C2, one value or ``[...]``.
        min_rate: ``R_min`` of C3 in bit/s/Hz, one value or one for each entry.
        epsilon: ε of C1, the least power of each beam's selected user, one value or ``[...]``.
        selected: ``[beams]`` or ``[..., beams]``, the selected users, counted from 0.

    Returns:
        The powers, ``[..., beams, users]``.

    Raises:
        InfeasibleError: If C1 and C3 need more than the total power in any drop.

    >>> optimal_power([[1.0, 4.0]], 10.0, min_rate=1.0).round(6).tolist()
    [[5.5, 4.5]]
    """
    problem = checked_problem(gains, total_power, min_rate, epsilon, selected)
    powers = problem.solve(problem.total_power)
    problem.check(powers)
    return powers
