"""L-BFGS ascent for use inside kernels. The caller evaluates, so any objective can use it."""

from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Real
from baseband.kernels.jit import kernel

_MEMORY = 8
# The rows of the memory: the last steps, their changes of gradient, and then these.
_BEST, _GRADIENT, _DIRECTION = range(2 * _MEMORY, 2 * _MEMORY + 3)
# The entries of the state: each step's curvature, its share of the direction, and then these.
_CALLS, _VALUE, _LENGTH, _SLOPE, _STORED, _IDLE = range(2 * _MEMORY, 2 * _MEMORY + 6)
_PATIENCE = 3


class Ascent(NamedTuple):
    """The caller's variables and their gradient as real numbers, and what L-BFGS remembers."""

    point: Real
    gradient: Real
    memory: Real
    state: Real


def new_ascent(variables: Complex, gradient: Complex) -> Ascent:
    """An ascent that moves ``variables`` and reads ``gradient``. Both must be contiguous."""
    point = variables.view(float).ravel()
    memory = np.empty((_DIRECTION + 1, len(point)))
    return Ascent(point, gradient.view(float).ravel(), memory, np.zeros(_IDLE + 1))


@kernel(inner=True)
def next_point(ascent: Ascent, value: float, tolerance: float) -> bool:
    """Take the value and gradient at the point, and move it to where they are wanted next.

    Returns:
        False at the maximum, where several steps in a row have each gained less than ``tolerance``.
    """
    point, gradient, memory, state = ascent
    predicted = state[_LENGTH] * state[_SLOPE]
    if state[_CALLS] == 0 or value >= state[_VALUE] + 1e-4 * predicted:  # Armijo's condition
        if state[_CALLS] > 0:
            _remember(point, gradient, memory, state)
            state[_IDLE] = state[_IDLE] + 1 if value - state[_VALUE] < tolerance else 0
        for i in range(len(point)):
            memory[_BEST, i] = point[i]
            memory[_GRADIENT, i] = gradient[i]
        _set_direction(memory, state)
        state[_VALUE] = value
        state[_LENGTH] = 1.0
        state[_SLOPE] = _dot(gradient, memory[_DIRECTION])
    else:  # step back to the maximum of the parabola through the two values and the slope
        share = predicted / (2 * (state[_VALUE] + predicted - value))
        state[_LENGTH] *= share if 0.1 < share < 0.5 else 0.1
    state[_CALLS] += 1
    for i in range(len(point)):
        point[i] = memory[_BEST, i] + state[_LENGTH] * memory[_DIRECTION, i]
    return state[_IDLE] < _PATIENCE and state[_LENGTH] * state[_SLOPE] > 1e-3 * tolerance


@kernel(inner=True)
def finish(ascent: Ascent) -> None:
    """Move to the best point that was found, and be ready for a new ascent."""
    point, _, memory, state = ascent
    for i in range(len(point)):
        point[i] = memory[_BEST, i]
    for i in range(len(state)):
        state[i] = 0.0


@kernel(inner=True)
def _remember(point: Real, gradient: Real, memory: Real, state: Real) -> None:
    """Keep the last step, unless the function curved up along it."""
    curvature = 0.0
    for i in range(len(point)):
        curvature += (point[i] - memory[_BEST, i]) * (memory[_GRADIENT, i] - gradient[i])
    if curvature > 1e-30:
        slot = int(state[_STORED]) % _MEMORY
        for i in range(len(point)):
            memory[slot, i] = point[i] - memory[_BEST, i]
            memory[_MEMORY + slot, i] = memory[_GRADIENT, i] - gradient[i]
        state[slot] = curvature
        state[_STORED] += 1
    else:
        state[_STORED] = 0


@kernel(inner=True)
def _set_direction(memory: Real, state: Real) -> None:
    """The two-loop recursion. The first step has a tenth of the point's own length."""
    direction, gradient, stored = memory[_DIRECTION], memory[_GRADIENT], int(state[_STORED])
    oldest = max(stored - _MEMORY, 0)
    for i in range(len(direction)):
        direction[i] = gradient[i]
    for step in range(stored - 1, oldest - 1, -1):
        slot = step % _MEMORY
        state[_MEMORY + slot] = _dot(memory[slot], direction) / state[slot]
        _add(direction, -state[_MEMORY + slot], memory[_MEMORY + slot])
    if stored:
        slot = (stored - 1) % _MEMORY
        scale = state[slot] / _dot(memory[_MEMORY + slot], memory[_MEMORY + slot])
    else:
        best = memory[_BEST]
        scale = 0.1 * np.sqrt(_dot(best, best) / (_dot(gradient, gradient) + 1e-60))
    for i in range(len(direction)):
        direction[i] *= scale
    for step in range(oldest, stored):
        slot = step % _MEMORY
        back = _dot(memory[_MEMORY + slot], direction) / state[slot]
        _add(direction, state[_MEMORY + slot] - back, memory[slot])


@kernel(inner=True, fastmath={"reassoc", "contract"})
def _dot(left: Real, right: Real) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel(inner=True)
def _add(target: Real, factor: float, row: Real) -> None:
    for i in range(len(target)):
        target[i] += factor * row[i]
