"""The chance of a rare bit error, as a product of chances that are not rare.

A *population* starts as plain trials. Those with the least noise margin are kept, and each starts a
Markov chain that leaves the trials' own distribution unchanged but never exceeds that margin. All
states of the chains are the next population, and so on down to a margin of 0, which is an error.
This is subset simulation (Au and Beck), or multilevel splitting.

The product of the shares that were kept is unbiased if the margins and the chains' step sizes do
not depend on the population itself. So a pilot population chooses them, and is not counted.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from baseband.arrays import Integer, Real
from baseband.link.symbol_level.trials import NO_MARGIN_FOUND, TrialLink, Trials

CHAIN_LENGTH = 16
# The descent ends at this chance. Below it, fades come near the rounding of complex64 channels.
LEAST_CHANCE = 1e-13
# The share of a population that is kept at each margin.
_KEPT = 0.2
# The step sizes are tuned until this share of the moves is accepted. With larger steps, chains
# get stuck, and the estimates have a long tail.
_ACCEPTED = 0.5


@dataclass(frozen=True)
class Descent:
    """What the counted populations found.

    Attributes:
        plain_errors: With ``plain_bits``, of each trial that they started from.
        errors: Each population's unbiased estimate of the wrong bits in a vector.
        ceilings: The same, unless the descent ended early. It is then of an upper bound.
    """

    plain_errors: Integer
    plain_bits: Integer
    errors: Real
    ceilings: Real


def descend(
    link: TrialLink, user: int, populations: int, chains: int, rng: np.random.Generator
) -> Descent:
    """Take the pilot and some independent populations down to one user's errors."""
    walk = _Walk(link, user, chains, rng)
    width = (1 + populations) * chains
    trials = walk.plain(width)
    # The rows of each population, chain after chain. The pilot is first.
    rows = np.arange(width * CHAIN_LENGTH).reshape(-1, width).T.reshape(1 + populations, -1)
    plain_errors, plain_bits = trials.errors[rows[1:]], trials.bits[rows[1:]]
    chances = np.ones(1 + populations)
    limit = _next_limit(trials.margin[rows[0]], NO_MARGIN_FOUND)
    while limit and chances[0] > LEAST_CHANCE:
        kept = [each[trials.margin[each] <= limit] for each in rows]
        chances *= [len(each) / rows.shape[1] for each in kept]
        # A population that has died out has the chance 0, and only keeps its place.
        starts = [_evenly(each if len(each) else kept[0], chains, rng) for each in kept]
        walk.fill(trials, trials[np.concatenate(starts)], limit)
        limit = _next_limit(trials.margin[rows[0]], limit)
    errors = chances * trials.errors[rows].mean(axis=1)
    ceilings = errors if limit == 0 else chances * trials.bits[rows].mean(axis=1)
    return Descent(plain_errors, plain_bits, errors[1:], ceilings[1:])


def _next_limit(margins: Integer, limit: int) -> int | None:
    """The margin that keeps the usual share of the pilot, or ``None`` if none is any lower."""
    lower = np.sort(margins[margins < limit])[: int(_KEPT * len(margins))]
    return int(lower[-1]) if len(lower) else None


def _evenly(rows: Integer, count: int, rng: np.random.Generator) -> Integer:
    """``count`` of ``rows``, each with the same chance: systematic resampling."""
    return rows[(rng.integers(len(rows)) + np.arange(count) * len(rows)) // count]


class _Walk:
    """The Markov chains of all populations, side by side. The pilot's ``chains`` are first."""

    def __init__(self, link: TrialLink, user: int, chains: int, rng: np.random.Generator) -> None:
        self._link, self._user, self._chains, self._rng = link, user, chains, rng
        self._steps = {"fading": 0.5, "sounding": 0.5, "noise": 0.5}

    def plain(self, width: int) -> Trials:
        """``CHAIN_LENGTH`` runs of ``width`` independent trials."""
        trials = None
        for start in range(0, CHAIN_LENGTH * width, width):
            drawn = self._link.draw(self._rng, width, self._user)
            trials = trials or drawn.blank(CHAIN_LENGTH * width)
            trials.put(slice(start, start + width), drawn, slice(None))
        assert trials is not None
        return trials

    def fill(self, trials: Trials, current: Trials, limit: int) -> None:
        """Overwrite ``trials`` with the states of chains that start at ``current``."""
        width = len(current.margin)
        for step in range(CHAIN_LENGTH):
            if step:
                rare = step % 4 == 0 and current.sounding.size
                self._move(current, "sounding" if rare else "fading", limit)
                self._move(current, "noise" if step % 3 else "symbols", limit)
            trials.put(slice(step * width, (step + 1) * width), current, slice(None))

    def _move(self, current: Trials, part: str, limit: int) -> None:
        """Propose a change of one part, and take it wherever the margin stays within the limit."""
        old = getattr(current, part)
        if not old.size:
            return
        new: Any = self._other_symbols(current) if part == "symbols" else self._near(old, part)
        proposed = replace(current, **{part: new})
        if part in ("fading", "sounding"):
            proposed = self._link.sent(proposed, self._user)
        proposed = self._link.received(proposed)
        taken = proposed.margin <= limit
        current.put(np.flatnonzero(taken), proposed, np.flatnonzero(taken))
        if part in self._steps:
            change = np.exp(2 * (taken[: self._chains].mean() - _ACCEPTED))
            self._steps[part] = min(self._steps[part] * change, 2.0)

    def _near(self, normals: Real, part: str) -> Real:
        """``√(1 − β²) u + β z``, which is standard normal if ``u`` is (Crank–Nicolson)."""
        spread = 2 ** self._rng.uniform(-1, 1, (len(normals), 1))
        step = np.minimum(self._steps[part] * spread, 1)
        moved = self._rng.standard_normal(normals.shape, dtype=np.float32)
        moved *= step.astype(np.float32)
        moved += normals * np.sqrt(1 - step**2).astype(np.float32)
        return moved

    def _other_symbols(self, current: Trials) -> Integer:
        """The symbols, with about half of them drawn again."""
        fresh = self._rng.integers(256, size=current.symbols.shape, dtype=np.uint8)
        return np.where(self._rng.random(fresh.shape) < 0.5, fresh, current.symbols)
