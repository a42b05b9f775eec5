"""BFGS on many small problems side by side. No problem's path depends on the others.

``kernels.lbfgs`` will not do here. With 16-QAM it more than doubles the bound on 1 channel in 10.
"""

from collections.abc import Callable

import numpy as np

from baseband.arrays import Integer, Real

BatchFunction = Callable[[Integer, Real], tuple[Real, Real]]

_FIRST_STEP = 0.15
_LONGEST_STEP = 0.7
_TOLERANCE = 1e-3


def descend(objective: BatchFunction, start: Real, evaluations: int) -> tuple[Real, Real]:
    """Lower each row of ``[problems, variables]``. Return the best points and their values.

    Args:
        objective: Takes the numbers of some problems and their points, and gives their values
            and gradients. Values and variables should both be logarithms, or on a like scale.
        evaluations: The most that any problem may use, the one at the start included.
    """
    active = np.arange(len(start))
    points = start.copy()
    values, gradient = objective(active, points)
    first = _FIRST_STEP / (np.abs(gradient).max(axis=1) + 1e-30)
    inverse = first[:, None, None] * np.eye(start.shape[1])  # of the Hessian
    length = np.ones(len(active))
    for _ in range(evaluations - 1):
        step = -np.einsum("pij,pj->pi", inverse, gradient) * length[:, None]
        shortening = np.minimum(1, _LONGEST_STEP / (np.abs(step).max(axis=1) + 1e-30))
        step *= shortening[:, None]
        predicted = -(step * gradient).sum(axis=1)
        going = predicted > _TOLERANCE
        if not going.all():
            active, step, gradient, inverse, length, shortening, predicted = (
                part[going]
                for part in (active, step, gradient, inverse, length, shortening, predicted)
            )
            if not active.size:
                break
        trial = points[active] + step
        trial_values, trial_gradient = objective(active, trial)
        lower = trial_values < values[active] - 1e-4 * predicted
        points[active[lower]], values[active[lower]] = trial[lower], trial_values[lower]
        _update(inverse, step, trial_gradient - gradient)
        gradient = np.where(lower[:, None], trial_gradient, gradient)
        length = np.where(lower, np.minimum(1, 3 * length), length * shortening / 2)
    return points, values


def _update(inverse: Real, step: Real, change: Real) -> None:
    """The BFGS update. Where the function curves down, longer steps are allowed in its place."""
    curvature = (step * change).sum(axis=1)
    convex = curvature > 1e-9
    rho = convex / np.where(convex, curvature, 1)
    mapped = np.einsum("pij,pj->pi", inverse, change)
    along = (rho + rho**2 * (change * mapped).sum(axis=1)) / 2
    half = np.einsum("pi,pj->pij", step, along[:, None] * step - rho[:, None] * mapped)
    inverse += half
    inverse += half.swapaxes(1, 2)
    inverse[~convex] *= 2
