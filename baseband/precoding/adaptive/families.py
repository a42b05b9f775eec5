"""Each scheme's family of schedules, described by the ways in which one more user can join.

Here a schedule has one stream for each message, and users are numbered by falling weight. So a
common message belongs to the decoder with the lowest number, who has the largest weight.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import combinations, product
from typing import NamedTuple

from baseband.precoding.adaptive.problem import Schedule, Stream, users_of


class ScheduleFamily(NamedTuple):
    """The schedules that a scheme may use.

    Attributes:
        join: Gives the schedules in which a new user has joined a schedule. Its third argument
            lists the served users with whom the new user may be grouped.
        contains: The families whose schedules all belong to this family too.
    """

    join: Callable[[Schedule, int, Sequence[int]], Iterator[Schedule]]
    contains: tuple[str, ...] = ()


def _alone(schedule: Schedule, user: int, near: Sequence[int]) -> Iterator[Schedule]:
    yield (Stream(user),)


def _privately(schedule: Schedule, user: int, near: Sequence[int]) -> Iterator[Schedule]:
    yield tuple(sorted([*schedule, Stream(user)]))


def _in_the_chain(schedule: Schedule, user: int, near: Sequence[int]) -> Iterator[Schedule]:
    """The user takes any place in the order, and each user cancels all users before it."""
    order = users_of(schedule)
    for place in range(len(order) + 1):
        users = [*order[:place], user, *order[place:]]
        yield tuple(Stream(k, 0, frozenset(users[n + 1 :])) for n, k in enumerate(users))


def _in_a_cluster(
    schedule: Schedule, user: int, near: Sequence[int], largest: float = float("inf")
) -> Iterator[Schedule]:
    """The user forms a new cluster, or joins the chain of a cluster."""
    yield *schedule, Stream(user)
    for cluster in _groups(schedule):
        if len(cluster) < largest and not cluster.isdisjoint(near):
            inside = tuple(stream for stream in schedule if stream.owner in cluster)
            outside = tuple(stream for stream in schedule if stream.owner not in cluster)
            for chain in _in_the_chain(inside, user, near):
                yield chain + outside


def _in_a_pattern(schedule: Schedule, user: int, near: Sequence[int]) -> Iterator[Schedule]:
    """The user takes any place, cancels any earlier users, and is cancelled by any later users."""
    shared = tuple(stream for stream in schedule if stream.others)
    private = tuple(stream for stream in schedule if not stream.others)
    links = [set(some) for size in range(len(near) + 1) for some in combinations(near, size)]
    # The order of two private streams starts to matter when the new user cancels both.
    for order in dict.fromkeys([schedule, shared + private[::-1]]):
        places = [place for place, stream in enumerate(order) if stream.owner in near]
        for linked in links:
            for place in [*places, len(order)]:
                before = [
                    Stream(s.owner, 0, s.others | {user}) if s.owner in linked else s
                    for s in order[:place]
                ]
                later = frozenset(s.owner for s in order[place:] if s.owner in linked)
                yield *before, Stream(user, 0, later), *order[place:]
    yield Stream(user, 0, frozenset(users_of(schedule))), *schedule


def _splitting(
    schedule: Schedule, user: int, near: Sequence[int], grouped: bool = False
) -> Iterator[Schedule]:
    """The user joins with or without a private message, under a message common to all or none.

    If ``grouped``, the user may also join a group, and each group has a common message.
    """
    served = frozenset(users_of(schedule))
    everyone = served | {user}
    private = [stream for stream in schedule if not stream.others]
    groupings: list[list[frozenset[int]]] = [[]]
    if grouped and served:
        groups = _groups([s for s in schedule if len(s.others) + 1 < len(served) or not s.others])
        groups += [frozenset({k}) for k in sorted(served.difference(*groups))]
        groupings = [groups, [served]]
        for joined in groups:
            if not joined.isdisjoint(near):
                groupings.append([each | {user} if each == joined else each for each in groups])
    for groups, top, own in product(groupings, ([], [everyone]), ([Stream(user)], [])):
        audiences = [each for each in dict.fromkeys(top + groups) if len(each) > 1]
        common = [Stream(min(each), 0, each - {min(each)}) for each in audiences]
        streams = (*common, *sorted(private + own))
        if len(users_of(streams)) == len(everyone):  # nobody decodes without gaining from it
            yield streams


def _groups(streams: Iterable[Stream]) -> list[frozenset[int]]:
    """The decoders of each stream whose owner has decoded no earlier stream."""
    groups: list[frozenset[int]] = []
    seen: set[int] = set()
    for stream in streams:
        if stream.owner not in seen:
            groups.append(stream.others | {stream.owner})
            seen |= groups[-1]
    return groups


FAMILIES = {
    "tdma": ScheduleFamily(_alone),
    "sdma": ScheduleFamily(_privately, ("tdma",)),
    "noma": ScheduleFamily(_in_the_chain, ("tdma",)),
    # Clustered NOMA with two users to a cluster is no scheme of its own, but hrs contains it.
    "pairs": ScheduleFamily(partial(_in_a_cluster, largest=2), ("tdma", "sdma")),
    "mimo-noma": ScheduleFamily(_in_a_cluster, ("tdma", "sdma", "noma")),
    "pdma": ScheduleFamily(_in_a_pattern, ("tdma", "sdma", "noma", "mimo-noma")),
    "rsma": ScheduleFamily(_splitting, ("tdma", "sdma")),
    "hrs": ScheduleFamily(partial(_splitting, grouped=True), ("tdma", "sdma", "pairs", "rsma")),
}


@cache
def members(name: str, users: int) -> list[Schedule]:
    """Every schedule of a family for so many users, except those of the families it contains."""
    family = FAMILIES[name]
    found: dict[Schedule, None] = {(): None}
    for user in reversed(range(users)):
        for schedule in list(found):
            found |= dict.fromkeys(family.join(schedule, user, users_of(schedule)))
    known = {identity(each) for inner in family.contains for each in members(inner, users)}
    return [each for each in distinct(found) if each and identity(each) not in known]


def distinct(schedules: Iterable[Schedule]) -> list[Schedule]:
    """One schedule for each ``identity``."""
    listed = list(schedules)
    return listed if len(listed) < 2 else list({identity(each): each for each in listed}.values())


def identity(schedule: Schedule) -> frozenset[Schedule]:
    """What each user decodes, in order. Schedules that agree in this have the same rates."""
    decoded: dict[int, list[Stream]] = {}
    for stream in schedule:
        for user in (stream.owner, *stream.others):
            decoded.setdefault(user, []).append(stream)
    return frozenset(map(tuple, decoded.values()))
