"""The closed form of problem (13), as kernels.

On a beam, with ``a = 1/h²``, the sum rate rises with the power of every set of strongest users.
So the weaker users sit at their floors, and the beam has one free number: the power ``x`` of its
strongest user. The optimum gives all beams one water level, which is the power that a further nat
costs. Floors from C3 make that level ``cost · (a + x)``. A weaker user held at ε loses rate as
``x`` grows, which lifts the level a little, until its floor from C3 overtakes ε.
"""

import numpy as np

from baseband.arrays import Integer, Real
from baseband.kernels.jit import kernel

# The columns of the table that describes the beams of one drop.
_NOISE = 0  # ``a`` of the strongest user; infinite on a beam without gain
_LEAST = 1  # the floor of ``x``
_COST = 2  # beam power for each unit of ``x``, without the user held at ε
_HELD_POWER = 3  # that user's ε, in units of ``x``
_HELD_NOISE = 4  # its noise and interference at ``x = 0``, in units of ``x``
_HELD_SINR = 5  # its floor from C3
_COLUMNS = 6

_TOLERANCE = 1e-14
_MAX_STEPS = 200


@kernel
def water_fill(
    noise: Real, order: Integer, min_sinr: Real, min_power: Real, budget: Real, powers: Real
) -> None:
    """Write the optimum into ``powers``, or the floors where they take the whole budget or more.

    Args:
        noise: ``1/h²``, ``[drops, beams, users]`` like all but ``budget``.
        order: The users of each beam, weakest first.
        min_sinr: C3's ``2^R_min − 1``; zero where there is no gain.
        min_power: C1's δ; above zero for at most one user of a beam.
        budget: ``P_sum``, ``[drops]``.
    """
    table = np.empty((noise.shape[1], _COLUMNS))
    for drop in range(len(noise)):
        entries = (noise[drop], order[drop], min_sinr[drop], min_power[drop])
        _fill_drop(entries, budget[drop], table, powers[drop])


@kernel(inner=True)
def _fill_drop(entries: tuple, budget: float, table: Real, powers: Real) -> None:
    floors = 0.0  # the power that the floors take
    base = np.inf  # the lowest level of any beam
    high = 0.0  # a level that takes more than the budget
    for beam in range(len(table)):
        row = table[beam]
        _describe(entries, beam, row)
        floors += _stack(entries, beam, row[_LEAST], powers)
        if row[_COST] * row[_NOISE] < base:
            base = row[_COST] * row[_NOISE]
            margin = row[_HELD_POWER] + row[_HELD_SINR] * (row[_NOISE] + budget)
            high = row[_COST] * (budget + margin)
    if floors >= budget or base == np.inf:
        return

    # Levels count from the lowest beam's, so that a budget far below 1/h² is not rounded away.
    # Without ε the power is piecewise linear in the level, and each Newton step from above
    # drops the beams without power: the textbook water-filling, exact in `beams` steps.
    low, level = 0.0, high
    for _ in range(_MAX_STEPS):
        excess, slope = -budget, 0.0
        for beam in range(len(table)):
            row = table[beam]
            depth = (base - row[_COST] * row[_NOISE] + level) / row[_COST]
            power, beam_slope = _strongest_power(row, depth)
            excess += _stack(entries, beam, power, powers)
            slope += beam_slope
        if min(abs(excess), high - low) <= _TOLERANCE * budget:
            return
        level, low, high = _newton_step(level, excess, slope, low, high)


@kernel(inner=True)
def _describe(entries: tuple, beam: int, row: Real) -> None:
    """Fill in a beam's row of the table. The stronger users' power is ``cost · x + offset``."""
    noise, order, min_sinr, min_power = entries
    strongest = order[beam, -1]
    row[_HELD_POWER] = row[_HELD_NOISE] = row[_HELD_SINR] = 0.0
    row[_NOISE] = noise[beam, strongest]
    row[_LEAST] = min_power[beam, strongest]
    if min_sinr[beam, strongest] > 0:
        row[_LEAST] = max(row[_LEAST], min_sinr[beam, strongest] * row[_NOISE])
    cost, offset = 1.0, 0.0
    for place in range(order.shape[1] - 2, -1, -1):
        user = order[beam, place]
        sinr = min_sinr[beam, user]
        if min_power[beam, user] > 0 and noise[beam, user] < np.inf:
            row[_HELD_POWER] = min_power[beam, user] / cost
            row[_HELD_NOISE] = (noise[beam, user] + offset) / cost
            row[_HELD_SINR] = sinr
        elif sinr > 0:
            offset += sinr * (noise[beam, user] + offset)
            cost *= 1 + sinr
    row[_COST] = cost


@kernel(inner=True)
def _stack(entries: tuple, beam: int, strongest_power: float, powers: Real) -> float:
    """Put each weaker user of a beam at its floor, and return the beam's power."""
    noise, order, min_sinr, min_power = entries
    total = powers[beam, order[beam, -1]] = strongest_power
    for place in range(order.shape[1] - 2, -1, -1):
        user = order[beam, place]
        power = min_power[beam, user]
        if min_sinr[beam, user] > 0:
            power = max(power, min_sinr[beam, user] * (noise[beam, user] + total))
        powers[beam, user] = power
        total += power
    return total


@kernel(inner=True)
def _strongest_power(row: Real, depth: float) -> tuple[float, float]:
    """``x`` where ``level / cost − a`` is ``depth``, and the slope of beam power against level."""
    least, held, sinr = row[_LEAST], row[_HELD_POWER], row[_HELD_SINR]
    if depth <= least:
        return least, 0.0
    if held == 0:
        return depth, 1.0
    overtaken = held / sinr - row[_HELD_NOISE] if sinr > 0 else np.inf
    power = (depth - sinr * row[_NOISE]) / (1 + sinr)
    if power > max(overtaken, least):
        return power, 1.0
    if overtaken <= least or least + _lift(row, least)[0] >= depth:
        return least, 0.0
    if overtaken < depth and overtaken + _lift(row, overtaken)[0] <= depth:
        return overtaken, 0.0

    low, high = max(least, depth - held), min(overtaken, depth)
    power, slope = high, 0.0
    for _ in range(_MAX_STEPS):
        lift, slope = _lift(row, power)
        excess = power + lift - depth
        if min(abs(excess), high - low) <= _TOLERANCE / 8 * depth:
            break
        power, low, high = _newton_step(power, excess, 1 + slope, low, high)
    return power, 1 / (1 + slope)


@kernel(inner=True)
def _lift(row: Real, power: float) -> tuple[float, float]:
    """What the user held at ε adds to ``a + x`` in the level, and its derivative in ``x``."""
    held, gap = row[_HELD_POWER], row[_HELD_NOISE] - row[_NOISE]
    strong, weak = row[_NOISE] + power, row[_HELD_NOISE] + power
    spread = weak * weak + held * gap
    share = held * strong / spread
    return share * strong, 2 * share * gap * (weak + held) / spread


@kernel(inner=True)
def _newton_step(
    point: float, excess: float, slope: float, low: float, high: float
) -> tuple[float, float, float]:
    """The next point and bracket for a rising function; halves where Newton would leave it."""
    if excess > 0:
        high = point
    else:
        low = point
    guess = point - excess / slope if slope > 0 else np.inf
    return (guess if low < guess < high else (low + high) / 2), low, high
