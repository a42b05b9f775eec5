"""The probability of a rare bit error, as a product of probabilities that are not small.

A *population* starts as plain trials. Those with the least noise margin are kept. Each starts a
Markov chain that keeps the trials' distribution, but never exceeds that margin. All states of the
chains are the next population. This repeats down to a margin of 0, which is an error. The method is
subset simulation (Au and Beck), also called multilevel splitting.

The product of the kept fractions is unbiased if the margins and the chains' step sizes do not
depend on the population itself. So a pilot population chooses them, and is not counted.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from baseband.arrays import Integer, Real
from baseband.link.symbol_level.trials import NO_MARGIN_FOUND, TrialLink, Trials, joined_trials
from baseband.study.error_counts import SplitCounts, UserCounts

CHAIN_LENGTH = 16
# The descent ends at this probability. Rarer fades come near the rounding of complex64 channels.
_LEAST_PROBABILITY = 1e-13
# The fraction of a population that is kept at each margin.
_KEPT = 0.2
# The step sizes are tuned until this fraction of the moves is accepted. With larger steps, chains
# get stuck, and the estimates have a long tail.
_ACCEPTED = 0.5


class Splitting:
    """One user's Markov chains, with so many ``chains`` in each population. The pilot is first."""

    def __init__(self, link: TrialLink, user: int, chains: int, rng: np.random.Generator) -> None:
        self._link, self._user, self._chains, self._rng = link, user, chains, rng
        self._step_sizes = {"fading": 0.5, "sounding": 0.5, "noise": 0.5}

    def descend(self, populations: int) -> UserCounts:
        """Take the pilot and some independent populations down to the user's errors."""
        width = (1 + populations) * self._chains
        draws = [self._link.draw(self._rng, width, self._user) for _ in range(CHAIN_LENGTH)]
        trials = joined_trials(draws)
        # The rows of each population, chain after chain.
        rows = np.arange(width * CHAIN_LENGTH).reshape(-1, width).T.reshape(1 + populations, -1)
        split = SplitCounts(vectors=rows[1:].size)
        found = UserCounts(split=split)
        found.counts.add(trials.errors[rows[1:]], trials.bits[rows[1:]])

        probabilities = np.ones(1 + populations)
        limit = _next_limit(trials.margin[rows[0]], NO_MARGIN_FOUND)
        while limit and probabilities[0] > _LEAST_PROBABILITY:
            kept = [each[trials.margin[each] <= limit] for each in rows]
            probabilities *= [len(each) / rows.shape[1] for each in kept]
            # A population that has died out has the probability 0. It borrows the pilot's trials.
            starts = [self._resampled(each if len(each) else kept[0]) for each in kept]
            self._run_chains(trials, trials[np.concatenate(starts)], limit)
            limit = _next_limit(trials.margin[rows[0]], limit)

        # If the descent ended early, the upper bound counts every bit as wrong.
        at_most = trials.errors if limit == 0 else trials.bits
        split.errors.add(probabilities[1:] * trials.errors[rows[1:]].mean(axis=1))
        split.ceilings.add(probabilities[1:] * at_most[rows[1:]].mean(axis=1))
        return found

    def _resampled(self, rows: Integer) -> Integer:
        """A start for each chain, by systematic resampling of ``rows``."""
        offset = self._rng.integers(len(rows))
        return rows[(offset + np.arange(self._chains) * len(rows)) // self._chains]

    def _run_chains(self, trials: Trials, current: Trials, limit: int) -> None:
        """Overwrite ``trials`` with the states of chains that start at ``current``."""
        width = len(current.margin)
        for step in range(CHAIN_LENGTH):
            if step:
                moves_sounding = step % 4 == 0 and current.sounding.size
                self._move(current, "sounding" if moves_sounding else "fading", limit)
                self._move(current, "noise" if step % 3 else "symbols", limit)
            trials.put(slice(step * width, (step + 1) * width), current, slice(None))

    def _move(self, current: Trials, part: str, limit: int) -> None:
        """Propose a change of one part, and accept it where the margin stays within the limit."""
        old = getattr(current, part)
        if not old.size:
            return
        new: Any = self._other_symbols(old) if part == "symbols" else self._near(old, part)
        proposed = replace(current, **{part: new})
        if part in ("fading", "sounding"):
            proposed = self._link.sent(proposed, self._user)
        proposed = self._link.received(proposed)
        accepted = proposed.margin <= limit
        current.put(np.flatnonzero(accepted), proposed, np.flatnonzero(accepted))
        if part in self._step_sizes:
            change = np.exp(2 * (accepted[: self._chains].mean() - _ACCEPTED))
            self._step_sizes[part] = min(self._step_sizes[part] * change, 2.0)

    def _near(self, normals: Real, part: str) -> Real:
        """``√(1 − β²) u + β z``, which is standard normal if ``u`` is (Crank–Nicolson)."""
        spread = 2 ** self._rng.uniform(-1, 1, (len(normals), 1))
        step = np.minimum(self._step_sizes[part] * spread, 1)
        moved = self._rng.standard_normal(normals.shape, dtype=np.float32)
        moved *= step.astype(np.float32)
        moved += normals * np.sqrt(1 - step**2).astype(np.float32)
        return moved

    def _other_symbols(self, symbols: Integer) -> Integer:
        """The symbols, with about half of them drawn again."""
        fresh = self._rng.integers(256, size=symbols.shape, dtype=np.uint8)
        return np.where(self._rng.random(fresh.shape) < 0.5, fresh, symbols)


def _next_limit(margins: Integer, limit: int) -> int | None:
    """The margin that keeps the usual fraction of the pilot, or ``None`` if none is lower."""
    lower = np.sort(margins[margins < limit])[: int(_KEPT * len(margins))]
    return int(lower[-1]) if len(lower) else None
