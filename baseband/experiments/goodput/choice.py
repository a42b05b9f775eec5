"""The search for each user's modulation and code rate.

Decoding every candidate would take hours. But the detector's LLRs do not depend on the code
rates, and the information in them tells which rates would decode. So the LLRs are measured once
for each set of modulations, and the rates are then searched by table. Only the choice comes from
this forecast: every reported figure comes from decoding, on other channels.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.coding.codewords import data_bits
from baseband.coding.successive import Observation
from baseband.detection.detector import Detector
from baseband.errors import InputError
from baseband.experiments.coded_model import Batch
from baseband.experiments.goodput.model import Draws, TimeSlot, batches
from baseband.modulation.qam import constellation
from baseband.precoding.min_ber.limits import union_terms
from baseband.precoding.policy import Policy

Goal = Literal["sum", "worst"]
GOALS: tuple[Goal, ...] = ("sum", "worst")
RATES = (*(step / 20 for step in range(4, 19)), 0.92)

_BITS_PER_SYMBOL = (2, 4, 6, 8)
# The forecast cancels the streams that reach a user with at least this share of its own power.
_WORTH_CANCELLING = 0.5
# Larger modulations are slow to try, and must add this much to the sum to be followed further.
_WORTH_RAISING = 1.01
# A min-ber design for ml of this size takes about 30 ms, and a candidate needs a hundred.
_MOST_UNION_TERMS = 300_000
# Unequal shares of time must promise this much more, or they would only chase sampling error.
_WORTH_SHARING = 1.1


def information_needed(rates: Real) -> Real:
    """The information for each coded bit at which half of the blocks decode.

    It is a fit to this code's thresholds in AWGN, to within 0.015 from QPSK to 256-QAM.
    """
    return rates + 0.012 + 0.12 * rates * (1 - rates)


_NEEDED = information_needed(np.array(RATES))


def merit_of(goodputs: Sequence[float], goal: Goal) -> tuple[float, ...]:
    """What is to be as large as possible: the sum, or the worst user's and then the next worst."""
    return (sum(goodputs),) if goal == "sum" else tuple(sorted(goodputs))


@dataclass(frozen=True)
class Choice:
    """Bits per symbol and code rate for each user, and the share of time for each slot.

    Attributes:
        goodputs: ``[users]``, the bits that are forecast to arrive on all draws.
    """

    bits_per_symbol: tuple[int, ...]
    rates: tuple[float, ...]
    shares: tuple[float, ...]
    goodputs: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class _Forecast:
    """A row for each stream on each draw in each slot, as its owner would decode it.

    Attributes:
        cancelled: ``[rows, steps]``, the owner of the stream that each step cancels.
        theirs: ``[rows, steps]``, the information on that stream at that step; 0 past the last.
        own: ``[rows, 1 + steps]``, that on the row's own stream before and after each step.
    """

    slot: Integer
    user: Integer
    cancelled: Integer
    theirs: Real
    own: Real

    def arrives(self, needed: Real) -> Real:
        """Whether each row's block decodes, given the information that each user's code needs."""
        reached = np.logical_and.accumulate(self.theirs >= needed[self.cancelled], axis=1)
        best = np.maximum(self.own[:, 0], (self.own[:, 1:] * reached).max(axis=1, initial=0))
        return np.asarray(best >= needed[self.user])


class Search:
    """Chooses for one scheme on one set of channels.

    Args:
        symbols: The length of a block.
        vectors: How many symbols of each block to measure.

    Attributes:
        limited: Whether a climb ended at a limit of the detector or the power policy.
    """

    def __init__(
        self, channels: Draws, slots: Sequence[TimeSlot], symbols: int, vectors: int, seed: int
    ) -> None:
        self.limited = False
        self._channels, self._slots, self._symbols, self._seed = channels, slots, symbols, seed
        self._users = channels.true.shape[2]
        self._vectors = -(-vectors // channels.true.shape[1])
        self._least = (_BITS_PER_SYMBOL[0],) * self._users
        self._forecasts: dict[tuple[int, ...], _Forecast | None] = {
            self._least: self._forecast(self._least)
        }

    def best(self, goal: Goal) -> Choice:
        """Climb from the best modulations so far, always by the steepest step."""
        found: dict[tuple[int, ...], tuple[tuple[float, ...], Integer]] = {}

        def merit(bits_per_symbol: tuple[int, ...]) -> tuple[float, ...]:
            if bits_per_symbol not in found:
                found[bits_per_symbol] = self._best_rates(bits_per_symbol, goal)
            return found[bits_per_symbol][0]

        def step_from(bits_per_symbol: tuple[int, ...], bits: int) -> tuple[int, ...] | None:
            best = max(_neighbours(bits_per_symbol, bits), key=merit)
            hurdle = _WORTH_RAISING if goal == "sum" and bits > 0 else 1
            return (
                best
                if merit(best) > tuple(hurdle * part for part in merit(bits_per_symbol))
                else None
            )

        bits_per_symbol = max(list(self._forecasts), key=merit)
        while better := step_from(bits_per_symbol, 2) or step_from(bits_per_symbol, -2):
            bits_per_symbol = better
        self.limited |= any(self._forecasts[w] is None for w in _neighbours(bits_per_symbol, 2)[1:])
        steps = found[bits_per_symbol][1]
        table = self._goodputs(bits_per_symbol)(steps)
        shares = _fairest_shares(table) if goal == "worst" else _equal_shares(table)
        return Choice(
            bits_per_symbol,
            tuple(RATES[step] for step in steps),
            tuple(shares.tolist()),
            tuple((shares @ table).tolist()),
        )

    def _best_rates(
        self, bits_per_symbol: tuple[int, ...], goal: Goal
    ) -> tuple[tuple[float, ...], Integer]:
        """The merit of these modulations, and the places in ``RATES`` that give it."""
        if bits_per_symbol not in self._forecasts:
            self._forecasts[bits_per_symbol] = None
            if not any(_too_slow(slot.policy_at(bits_per_symbol)) for slot in self._slots):
                with suppress(InputError):
                    self._forecasts[bits_per_symbol] = self._forecast(bits_per_symbol)
        if self._forecasts[bits_per_symbol] is None:
            return (-1.0,), np.zeros(self._users, dtype=np.int64)
        goodputs = self._goodputs(bits_per_symbol)

        def merit(steps: Integer) -> tuple[float, ...]:
            return merit_of(goodputs(steps).mean(axis=0).tolist(), goal)

        # One user's rate decides who can cancel it, so the climb has more than one summit.
        users = np.arange(self._users)
        starts = [(0, users), (0, users[::-1]), (len(RATES) // 2, users[::-1])]
        summits = [_climb(merit, np.full(self._users, step), order) for step, order in starts]
        best = max(summits, key=merit)
        return merit(best), best

    def _goodputs(self, bits_per_symbol: tuple[int, ...]) -> Callable[[Integer], Real]:
        """From places in ``RATES`` to the bits, ``[slots, users]``, that arrive on all draws."""
        forecast, users = self._forecasts[bits_per_symbol], np.arange(self._users)
        assert forecast is not None
        bits = np.array(
            [[data_bits(self._symbols, w, rate) for rate in RATES] for w in bits_per_symbol]
        )
        cell, cells = forecast.slot * self._users + forecast.user, len(self._slots) * self._users

        def goodputs(steps: Integer) -> Real:
            blocks = np.bincount(cell, forecast.arrives(_NEEDED[steps]), cells)
            return np.asarray(blocks.reshape(-1, self._users) * bits[users, steps])

        return goodputs

    def _forecast(self, bits_per_symbol: tuple[int, ...]) -> _Forecast:
        parts = [
            (np.full(len(batch.draws), index), *rows)
            for index, slot in enumerate(self._slots)
            for batch in batches(self._channels, slot, bits_per_symbol)
            for rows in self._rows(batch, bits_per_symbol, slot.policy.detector)
        ]
        return _Forecast(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _rows(
        self, batch: Batch, bits_per_symbol: tuple[int, ...], detector: Detector
    ) -> Iterator[tuple[Integer, Integer, Real, Real]]:
        # Every candidate meets the same noise, so that their differences are not noise.
        rng = np.random.default_rng([self._seed, int(batch.draws[0]), 0, 2])
        stream_bits = [bits_per_symbol[user] for user in batch.owners]
        shape = (*batch.weights.shape[:2], len(batch.owners), self._vectors)
        shifts = 8 - np.array(stream_bits, dtype=np.uint8)[:, None]
        labels = rng.integers(256, size=shape, dtype=np.uint8) >> shifts
        symbols = [
            constellation(symbol_bits)[labels[:, :, s]] for s, symbol_bits in enumerate(stream_bits)
        ]
        sent = np.stack(symbols, axis=2)
        for stream, user in enumerate(batch.owners.tolist()):
            probe = _Probe(batch.receive(user, sent, rng), sent, stream_bits, detector)
            order, theirs, own = probe.cancel_towards(stream)
            yield np.full(len(order), user), batch.owners[order], theirs, own


class _Probe:
    """Measures LLRs at one user, while known streams are taken away. Axes start with draws."""

    def __init__(
        self,
        observed: Observation,
        sent: Complex,
        bits_per_symbol: Sequence[int],
        detector: Detector,
    ) -> None:
        self._sent, self._bits_per_symbol, self._detector = sent, bits_per_symbol, detector
        parts = (
            observed.received,
            observed.channel,
            observed.weights,
            observed.responses(),
            observed.snrs(),
        )
        self._received, self._channel, weights, self._responses, self._snrs = (
            part.reshape(*sent.shape[:2], *part.shape[1:]) for part in parts
        )
        self._weights = weights * (self._snrs > 0)[:, :, None, :]

    def cancel_towards(self, own: int) -> tuple[Integer, Real, Real]:
        """Cancel the strongest streams first. Returns the arrays of ``_Forecast``, by stream."""
        strength = self._snrs.mean(axis=1)
        least = _WORTH_CANCELLING * strength[:, own]
        strength[:, own] = -1
        order = np.argsort(-strength, axis=1, kind="stable")[:, :-1]
        theirs, mine = np.zeros(order.shape), np.zeros(strength.shape)
        draws = np.flatnonzero(least > 0)
        mine[draws, 0] = self._information(own, draws)
        for step, streams in enumerate(order.T):
            draws = draws[strength[draws, streams[draws]] > least[draws]]
            draws = draws[mine[draws, step] < _NEEDED[-1]]
            for stream in np.unique(streams[draws]).tolist():
                these = draws[streams[draws] == stream]
                theirs[these, step] = self._information(stream, these)
                response, sent = self._responses[these, ..., stream], self._sent[these, :, stream]
                self._received[these] -= response[..., None] * sent[:, :, None]
                self._weights[these, ..., stream] = 0
            draws = draws[theirs[draws, step] >= _NEEDED[0]]
            mine[draws, step + 1] = self._information(own, draws)
        return order, theirs, mine

    def _information(self, stream: int, draws: Integer) -> Real:
        """What one LLR of a stream tells of its bit, in bits, as a mean for each draw."""
        if not len(draws):
            return np.zeros(0)
        model = self._received[draws], self._channel[draws], self._weights[draws], 1.0
        llrs = self._detector(*model, self._bits_per_symbol, [stream], soft=True).llrs
        assert llrs is not None
        # Calibrated LLRs give the entropy by themselves, with less scatter than the bits would.
        size = np.minimum(np.abs(llrs), 20).reshape(len(draws), -1)
        odds = np.exp(-size)
        entropy = np.log1p(odds) + size * odds / (1 + odds)
        return np.asarray(1 - entropy.mean(axis=1) / np.log(2))


def _too_slow(policy: Policy) -> bool:
    designed = policy.power.searches and policy.detector.joint
    return designed and union_terms(policy) > _MOST_UNION_TERMS


def _neighbours(bits_per_symbol: tuple[int, ...], bits: int) -> list[tuple[int, ...]]:
    """``bits_per_symbol`` with ``bits`` more for all who can take them, and then for each alone."""
    users = range(len(bits_per_symbol))
    return [
        tuple(
            w + bits if user in who and w + bits in _BITS_PER_SYMBOL else w
            for user, w in enumerate(bits_per_symbol)
        )
        for who in (users, *([user] for user in users))
    ]


def _climb(
    merit: Callable[[Integer], tuple[float, ...]], steps: Integer, order: Integer
) -> Integer:
    """Give each user in turn its best rate, until none changes."""
    while True:
        before = steps
        for user in order:
            options = np.tile(steps, (len(RATES), 1))
            options[:, user] = np.arange(len(RATES))
            steps = max([steps, *options], key=merit)
        if np.array_equal(steps, before):
            return steps


def _equal_shares(goodputs: Real) -> Real:
    return np.full(len(goodputs), 1 / len(goodputs))


def _fairest_shares(goodputs: Real) -> Real:
    """The shares of time that give the most to the worst user, from ``[slots, users]``."""
    from scipy.optimize import linprog

    slots, users = goodputs.shape
    equal = _equal_shares(goodputs)
    relative = goodputs / max(goodputs.max(), 1)
    # The unknowns are the shares, and a goodput that no user falls below.
    floors = np.column_stack([-relative.T, np.ones(users)])
    whole = [[1] * slots + [0]]
    *shares, worst = linprog([0] * slots + [-1], floors, np.zeros(users), whole, [1]).x
    return np.array(shares) if worst > _WORTH_SHARING * (equal @ relative).min() else equal
