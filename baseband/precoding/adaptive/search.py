"""The schemes, as searches over who is sent to and who decodes what.

Each starts from the optima of the schemes that it contains, and so is never worse than they are.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import combinations, permutations

import numpy as np

from baseband.arrays import squared
from baseband.precoding.adaptive.problem import (
    Design,
    PrecoderProblem,
    Schedule,
    Stream,
    best_of,
    users_of,
)

# With up to so many users or streams to choose from, every subset or pair is tried.
_FEW = 4
# Otherwise, only so many of the most promising schedules are fully optimised.
_FINISHED, _FINISHED_IF_LARGE = 8, 2
_SMALL_CHANNEL = 64
_SCREENING_EVALUATIONS = 15


class ScheduleSearch:
    """Each scheme's best design for one problem. Schemes share what they have worked out."""

    def __init__(self, problem: PrecoderProblem) -> None:
        self._problem = problem
        self._streams = [Stream(k, mode) for k in problem.users for mode in range(problem.modes)]

    @cached_property
    def tdma(self) -> Design:
        """One user, with the number of streams that is best for it."""
        return self._problem.pruned(best_of(self._alone))

    @cached_property
    def sdma(self) -> Design:
        """Any users and streams, each decoded by its owner alone."""
        return best_of([self.tdma, self._problem.pruned(best_of([self.tdma, *self._private]))])

    @cached_property
    def noma(self) -> Design:
        """One order for all served users, in which each user decodes the users before it."""
        problem = self._problem
        pairs = permutations(problem.users, 2) if len(problem.users) <= _FEW else ()
        best = best_of([self.tdma, *(problem.solve(self._layers(pair)) for pair in pairs)])
        while True:  # insert one more user at the best place, for as long as that gains
            order = users_of(best.schedule)
            longer = [
                self._layers([*order[:place], user, *order[place:]])
                for user in problem.users
                for place in range(len(order) + 1)
                if user not in order
            ]
            best = best_of([best, *self._solved(longer)])
            if len(users_of(best.schedule)) <= len(order):
                return best_of([self.tdma, problem.pruned(best)])

    @cached_property
    def rsma(self) -> Design:
        """Private streams, and a common stream that all served users decode first."""
        problem, private = self._problem, self.sdma
        privates = [private.schedule, *(each.schedule for each in self._alone), *self._subsets()]
        designs = self._solved(each for own in privates for each in self._with_common(own))
        # Also add a common stream to the optimum of the private streams.
        for schedule in self._with_common(private.schedule, newcomers=False):
            common = problem.start(schedule)[:, :1]
            common *= 0.5 / np.linalg.norm(common, axis=2, keepdims=True).clip(1e-150)
            designs.append(problem.solve_from(schedule, np.hstack([common, private.precoder])))
        split = [design for design in designs if design.schedule[0].others]
        starts = [best_of(split).schedule] if split else []
        return self._improved(private, starts, self._resplit, split)

    @cached_property
    def pdma(self) -> Design:
        """One order, in which each user cancels any of the users before it: the pattern."""
        starts = [self.sdma.schedule, self.noma.schedule, *self._subsets()]
        return self._improved(best_of([self.sdma, self.noma]), starts, self._one_more_cancellation)

    def _improved(
        self,
        contained: Design,
        starts: list[Schedule],
        neighbours: Callable[[Schedule], Iterator[Schedule]],
        found: Sequence[Design] = (),
    ) -> Design:
        """Local search: move from ``starts`` to their best neighbour, for as long as that gains.

        The result is no worse than the optimum of the ``contained`` scheme, or a ``found`` design.
        """
        best = best_of([contained, *found])
        while True:
            better = best_of([best, *self._solved(each for s in starts for each in neighbours(s))])
            if better is best:
                return best if best is contained else self._problem.pruned(best)
            best, starts = better, [better.schedule]

    @cached_property
    def _alone(self) -> list[Design]:
        """The optimum of each user alone."""
        return [self._problem.solve(self._layers([user])) for user in self._problem.users]

    @cached_property
    def _private(self) -> list[Design]:
        """Good designs with several streams and no cancellation."""
        problem = self._problem
        if len(self._streams) <= _FEW:
            return [problem.solve(schedule) for schedule in self._subsets()]
        ranked = sorted(self._alone, key=lambda design: -design.value)
        schedules = []
        for design in ranked[:3]:
            order = self._greedy_order(design.schedule[0].owner)
            # The best number of streams by zero forcing; the optimum often takes one more.
            prefixes = [tuple(sorted(order[:count])) for count in range(1, len(order) + 1)]
            size = np.argmax([problem.evaluate(s, problem.start(s)).value for s in prefixes])
            schedules += prefixes[size : size + 2]
        return self._solved(schedules)

    def _subsets(self) -> list[Schedule]:
        """Every set of two or more private streams, if there are few streams to choose from."""
        streams = self._streams
        sizes = range(2, len(streams) + 1) if len(streams) <= _FEW else ()
        return [subset for size in sizes for subset in combinations(streams, size)]

    def _greedy_order(self, first: int) -> list[Stream]:
        """Order the streams greedily, by their weighted rate when orthogonal to earlier streams."""
        problem, streams = self._problem, self._streams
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
        return [streams[index] for index in order]

    def _layers(self, order: Sequence[int]) -> Schedule:
        """All streams of these users, each decoded by every later user too."""
        return tuple(
            Stream(user, mode, frozenset(order[place + 1 :]))
            for place, user in enumerate(order)
            for mode in range(self._problem.modes)
        )

    def _with_common(self, private: Schedule, *, newcomers: bool = True) -> Iterator[Schedule]:
        """Put a common stream first. It belongs to the served user with the most weight.

        With ``newcomers``, it may also belong to a user of more weight who has no private stream.
        """
        weights, served = self._problem.weights, frozenset(users_of(private))
        heaviest = max(sorted(served), key=lambda user: weights[user])
        if len(served) > 1:
            yield Stream(heaviest, 0, served - {heaviest}), *private
        for user in self._problem.users:
            if newcomers and weights[user] > weights[heaviest]:
                yield Stream(user, 0, served), *private

    def _resplit(self, schedule: Schedule) -> Iterator[Schedule]:
        """The schedules with a common stream, and one private stream more or fewer."""
        private = {stream for stream in schedule if not stream.others}
        for stream in self._streams:
            changed = tuple(sorted(private ^ {stream}))
            if not changed:
                continue
            common_owners = {schedule[0].owner, *users_of(changed)}
            yield from (s for s in self._with_common(changed) if s[0].owner in common_owners)

    def _one_more_cancellation(self, schedule: Schedule) -> Iterator[Schedule]:
        """The patterns in which one more user cancels another, or one more user is served."""
        users, served = self._problem.users, users_of(schedule)
        unserved = [user for user in users if user not in served]
        for user in unserved:
            yield Stream(user, 0, frozenset(served)), *schedule
        options = []
        for early, late in permutations(users, 2):
            added = [Stream(user) for user in (early, late) if user in unserved]
            if len(added) < 2:
                options.append([_cancelled_by(late, s, early) for s in (*schedule, *added)])
        if any(stream.others for stream in schedule):  # otherwise sdma has tried these
            options += [[*schedule, Stream(user)] for user in unserved]
        for streams in options:
            ordered = _in_order(streams)
            if ordered is not None and streams != list(schedule):
                yield ordered

    def _solved(self, schedules: Iterable[Schedule]) -> list[Design]:
        """Optimise the schedules. Of many, only those that lead after a few steps are finished."""
        problem, distinct = self._problem, list(dict.fromkeys(schedules))
        most = _FINISHED if problem.channels[0].size <= _SMALL_CHANNEL else _FINISHED_IF_LARGE
        if len(distinct) <= most:
            return [problem.solve(schedule) for schedule in distinct]
        begun = [problem.evaluate(s, problem.start(s), _SCREENING_EVALUATIONS) for s in distinct]
        begun.sort(key=lambda design: -design.value)
        return [problem.solve_from(design.schedule, design.precoder) for design in begun[:most]]


def _cancelled_by(user: int, stream: Stream, owner: int) -> Stream:
    """The stream with ``user`` among its decoders, if the stream belongs to ``owner``."""
    return stream._replace(others=stream.others | {user}) if stream.owner == owner else stream


def _in_order(streams: list[Stream]) -> Schedule | None:
    """Put each user before all users who cancel it. Return ``None`` if there is a cycle."""
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for stream in sorted(streams, key=lambda stream: stream.owner):
        sorter.add(stream.owner)
        for user in sorted(stream.others):
            sorter.add(user, stream.owner)
    try:
        order = list(sorter.static_order())
    except CycleError:
        return None
    return tuple(sorted(streams, key=lambda stream: (order.index(stream.owner), stream.mode)))
