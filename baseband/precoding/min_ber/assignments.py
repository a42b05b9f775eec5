"""``order = "best"``: the ways to give users their columns and beams their selected users."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import permutations

import numpy as np

from baseband.arrays import Complex, Integer
from baseband.precoding.beamformers import zf_beams
from baseband.precoding.min_ber.measure import evenly_spread
from baseband.precoding.min_ber.starts import (
    beam_costs,
    ladder,
    ladder_order,
    lean_entries,
    useful_entries,
)
from baseband.precoding.pattern import selected_users
from baseband.precoding.policy import Policy

_RANKING_CARRIERS = 8


def selections(pattern: Integer, streams: str) -> Iterator[tuple[int, ...]]:
    """Each choice of a different column on every beam, the usual one first.

    Independent streams keep to the usual one, since the choice sets how many streams are sent.
    """

    def completions(chosen: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        if len(chosen) == len(pattern):
            yield chosen
            return
        for column in np.flatnonzero(pattern[len(chosen)]).tolist():
            if column not in chosen:
                yield from completions((*chosen, column))

    usual = tuple(selected_users(pattern).tolist())
    yield usual
    if streams == "shared":
        yield from (choice for choice in completions(()) if choice != usual)


def all_assignments(policy: Policy) -> tuple[Integer, Integer]:
    """The user in each column, ``[count, columns]``, and the selected columns, ``[count, beams]``.

    The first is the listed order. Of those that differ only by naming the beams, one is kept.
    """
    return _assignments(tuple(map(tuple, policy.pattern.tolist())), policy.streams)


@lru_cache(maxsize=8)
def _assignments(rows: tuple[tuple[int, ...], ...], streams: str) -> tuple[Integer, Integer]:
    pattern = np.array(rows)
    count = pattern.shape[1]
    orders = np.array(list(permutations(range(count))))
    choices = np.array(list(selections(pattern, streams)))
    users, chosen = np.tile(orders, (len(choices), 1)), np.repeat(choices, len(orders), axis=0)
    # Each beam as one number, whose digits are its selected user and then its users in order.
    places = pattern * (count + 1) ** np.cumsum(pattern, axis=1)
    beams = (users + 1) @ places.T + np.take_along_axis(users, chosen, axis=1)
    first = np.sort(np.unique(np.sort(beams, axis=1), axis=0, return_index=True)[1])
    return users[first], chosen[first]


def shortlist(channels: Complex, policy: Policy, count: int) -> tuple[Integer, Integer]:
    """``count`` assignments for each channel, ``[batch, count, ...]``, the listed one first.

    The others are those whose lean ladder needs the least power. If there are no more than
    ``count``, all are returned.
    """
    users, chosen = all_assignments(policy)
    if len(users) <= count:
        picks = np.tile(np.arange(len(users)), (len(channels), 1))
        return users[picks], chosen[picks]
    steered_to = np.take_along_axis(users, chosen, axis=1)
    groups, group = np.unique(np.sort(steered_to, axis=1), axis=0, return_inverse=True)
    beam_in_group = steered_to.argsort(axis=1).argsort(axis=1)
    useful, bits_per_symbol = (
        useful_entries(policy.pattern, chosen),
        np.array(policy.bits_per_symbol)[users],
    )
    picks = np.zeros((len(channels), count), np.int64)
    for pick, band in zip(picks, channels, strict=True):
        seen = band[evenly_spread(len(band), _RANKING_CARRIERS)]
        steered = seen[:, None] @ zf_beams(seen[:, groups])[:, :, None]
        table = beam_costs(steered, policy.detector).mean(axis=0)
        costs = table[group[:, None, None], users[:, None, :], beam_in_group[:, :, None]]
        lean = lean_entries(costs, useful, policy.streams)
        amplitudes = ladder(costs, lean, bits_per_symbol, ladder_order(costs, policy.detector))
        # Equal powers come from assignments that differ only in entries which are left unused.
        power = np.sort((amplitudes**2).sum(axis=1), axis=1).sum(axis=1).astype(np.float32)
        pick[1:] = np.resize(np.unique(power, return_index=True)[1], count - 1)
    return users[picks], chosen[picks]
