"""One search for every scheme: which schedule of its family has the highest weighted sum.

With few users, every schedule of the family enters a race. Then a local search moves one user at
a time. A family's result is never worse than the results of the families that it contains.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from baseband.arrays import squared
from baseband.precoding.adaptive.families import FAMILIES, ScheduleFamily, distinct, members
from baseband.precoding.adaptive.problem import (
    Design,
    Objective,
    PrecoderProblem,
    Schedule,
    Stream,
    best_of,
    users_of,
)
from baseband.precoding.adaptive.starts import STARTS

# With up to so many users, every schedule is tried.
_FEW = 4
# A user that moves is grouped with, or replaces, one of so many served users of similar direction.
# Among many users, only the nearest is tried.
_NEAR, _MANY = 3, 16
# The local search ends with a move that gains less than this share.
_LEAST_GAIN = 2e-3


def best_designs(problem: PrecoderProblem, name: str) -> list[Design]:
    """The best design of each family that ``name`` contains, and then its own."""
    ranking = sorted(problem.users, key=lambda user: -problem.weights[user])
    channels = problem.channels[:, ranking]
    carriers, users, rx, tx = channels.shape
    basis = np.eye(tx, dtype=complex)
    if tx > users * rx:  # only the span of the users' channels counts
        basis = np.linalg.qr(channels.reshape(carriers, -1, tx).conj().mT)[0].mT
        channels = channels @ basis.mT[:, None]
    ranked = Objective(channels, problem.errors[ranking], problem.weights[ranking], problem.curve)
    search = _Search(PrecoderProblem(ranked, np.arange(carriers)))
    best: dict[str, Design] = {}
    for each in (*FAMILIES[name].contains, name):
        best[each] = search.optimum(each, [best[inner] for inner in FAMILIES[each].contains])
    return [
        replace(each, schedule=_renumbered(each.schedule, ranking), precoder=each.precoder @ basis)
        for each in dict.fromkeys(best.values())
    ]


class _Search:
    """The searches of one problem, whose users are numbered by falling weight."""

    def __init__(self, problem: PrecoderProblem) -> None:
        self._problem = problem
        self._users = range(len(problem.weights))
        # In so small a problem, one race of all schedules is enough.
        self._simple = len(self._users) < _FEW and problem.modes == 1
        strongest = problem.channels[:, :, 0]
        overlaps = squared(strongest @ strongest.conj().mT).sum(axis=0)
        self._by_direction = np.argsort(-overlaps / np.sqrt(overlaps.diagonal() + 1e-300)).tolist()

    def optimum(self, name: str, contained: list[Design]) -> Design:
        """The best design of a family, given the optima of the families that it contains."""
        problem, few = self._problem, len(self._users) <= _FEW
        schedules = []
        if few or name == "tdma":
            for count in sorted({1, problem.modes}):
                counts = dict.fromkeys(self._users, count)
                schedules += [_as_streams(each, counts) for each in members(name, len(self._users))]
        elif name == "sdma":
            schedules = self._greedy_schedules(contained[0].schedule[0].owner)
        found = [problem.race(schedules)] if schedules else []
        best = self._finished(contained, found)
        if name == "tdma" or self._simple:
            return best
        # Where all schedules have raced, the winner's neighbours race again with more starts.
        designs = [best] if few else [*contained, best]
        starts = list(dict.fromkeys(design.schedule for design in designs))
        tried = set() if few else set(starts)
        while True:
            moves = dict.fromkeys(m for each in starts for m in self._moves(FAMILIES[name], each))
            untried = [schedule for schedule in moves if schedule not in tried]
            found = [problem.race(untried, len(STARTS) if few else 2)] if untried else []
            better = self._finished([best], found)
            if better.value <= best.value * (1 + _LEAST_GAIN):
                return better
            tried.update(moves)
            best, starts = better, [better.schedule]

    def _finished(self, known: list[Design], found: list[Design]) -> Design:
        """The best of these designs. If that is a new one, its useless streams are dropped."""
        best = best_of(known + found)
        if best in known:
            return best
        best = self._problem.solve_from(best.schedule, best.precoder)
        return best_of([*known, best if self._simple else self._problem.pruned(best)])

    def _moves(self, family: ScheduleFamily, schedule: Schedule) -> Iterator[Schedule]:
        """The schedules in which one user has joined, left, moved or replaced another user.

        With several receive antennas, a message may also gain a stream, lose one, or pass one on.
        """
        modes, served = self._problem.modes, set(users_of(schedule))
        sizes = Counter(stream._replace(mode=0) for stream in schedule)
        messages = tuple(sizes)
        counts = {message.owner: min(size, modes) for message, size in sizes.items()}
        reach = _NEAR if len(self._users) <= _MANY else 1
        for user in self._users:
            near = [k for k in self._by_direction[user] if k in served and k != user][:reach]
            for leaving in [user] if user in served else [user, *near]:
                rest = _without(messages, leaving)
                if rest and user in served:
                    yield _as_streams(rest, counts)
                joined = family.join(rest, user, [k for k in near if k != leaving])
                # A new user gets one stream, or as many as it can have or as it replaces.
                choices = {counts[user]} if user in served else {1, counts.get(leaving, modes)}
                for each, count in product(distinct(joined), choices):
                    yield _as_streams(each, counts | {user: count})
        if modes > 1:
            for more in [None, *(each for each in messages if sizes[each] < modes)]:
                for fewer in [None, *(each for each in messages if sizes[each] > 1)]:
                    yield tuple(
                        each._replace(mode=mode % modes)
                        for each in messages
                        for mode in range(sizes[each] + (each == more) - (each == fewer))
                    )

    def _greedy_schedules(self, first: int) -> list[Schedule]:
        """Add private streams in turn, by their weighted rate when orthogonal to earlier ones."""
        problem = self._problem
        streams = [Stream(user, mode) for user in self._users for mode in range(problem.modes)]
        owners = [stream.owner for stream in streams]
        rest = problem.channels[:, owners, [stream.mode for stream in streams]]
        order = [streams.index(Stream(first))]
        while len(order) < min(len(streams), rest.shape[2], problem.curve.most_streams):
            last = rest[:, order[-1], None]
            rest = rest - (rest @ last.conj().mT) * last / (squared(last).sum(2)[..., None] + 1e-30)
            rates = np.log1p(squared(rest).sum(axis=2) / (len(order) + 1)).mean(axis=0)
            weighted = problem.weights[owners] * rates
            weighted[order] = -1
            order.append(int(weighted.argmax()))
        return [tuple(streams[n] for n in sorted(order[: last + 1])) for last in range(len(order))]


def _without(messages: Schedule, user: int) -> Schedule:
    """The messages that are left when a user is no longer served."""
    left = (
        Stream(each.owner, 0, each.others - {user}) if user in each.others else each
        for each in messages
        if each.owner != user
    )
    return tuple(dict.fromkeys(left))


def _as_streams(messages: Schedule, counts: dict[int, int]) -> Schedule:
    """Send each message as so many streams as ``counts`` gives its owner."""
    if max(counts.values()) == 1:
        return messages
    return tuple(Stream(k, mode, others) for k, _, others in messages for mode in range(counts[k]))


def _renumbered(schedule: Schedule, numbers: list[int]) -> Schedule:
    return tuple(
        Stream(numbers[owner], mode, frozenset(numbers[user] for user in others))
        for owner, mode, others in schedule
    )
