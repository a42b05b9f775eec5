"""``order = "best"``: the ways to give users their columns and beams their selected users."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import permutations

import numpy as np

from baseband.arrays import Complex, Integer, Real, evenly_spread
from baseband.precoding.min_ber.starts import (
    beam_costs,
    cheapest_entries,
    step_order,
    stepped_amplitudes,
)
from baseband.precoding.pattern import selected_users
from baseband.precoding.policy import Policy
from baseband.precoding.steering import Steering, useful_entries

_RANKING_CARRIERS = 8


def selections(pattern: Integer, streams: str) -> Iterator[tuple[int, ...]]:
    """Each choice of a different column on every beam, the usual one first.

    Independent streams have only the usual choice, because it sets how many streams are sent.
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


@lru_cache(maxsize=8)
def all_assignments(rows: tuple[tuple[int, ...], ...], streams: str) -> tuple[Integer, Integer]:
    """The user in each column, ``[count, columns]``, and the selected columns, ``[count, beams]``.

    The first is the listed order. Assignments that only renumber the beams count once.
    """
    pattern = np.array(rows)
    count = pattern.shape[1]
    orders = np.array(list(permutations(range(count))))
    choices = np.array(list(selections(pattern, streams)))
    users = np.tile(orders, (len(choices), 1))
    chosen = np.repeat(choices, len(orders), axis=0)
    # Each beam as one number, whose digits are its selected user and then its users in order.
    digit_values = pattern * (count + 1) ** np.cumsum(pattern, axis=1)
    beams = (users + 1) @ digit_values.T + np.take_along_axis(users, chosen, axis=1)
    first = np.sort(np.unique(np.sort(beams, axis=1), axis=0, return_index=True)[1])
    return users[first], chosen[first]


def shortlist(usual: Steering, policy: Policy, count: int) -> Steering:
    """``count`` assignments for each channel in turn, the listed one first.

    The others are those that need the least power to open every eye. If there are no more than
    ``count``, all are returned.
    """
    users, chosen = all_assignments(tuple(map(tuple, policy.pattern.tolist())), policy.streams)
    picks = np.tile(np.arange(min(count, len(users))), (len(usual.channels), 1))
    if len(users) > count:
        for pick, band in zip(picks, usual.channels, strict=True):
            seen = band[evenly_spread(len(band), _RANKING_CARRIERS)]
            power = _needed_powers(seen, users, chosen, usual, policy)
            # Equal powers come from assignments that differ only in entries which are left unused.
            pick[1:] = np.resize(np.unique(power, return_index=True)[1], count - 1)
    channels = np.repeat(usual.channels, picks.shape[1], axis=0)
    return Steering(channels, users[picks.ravel()], chosen[picks.ravel()], usual.form)


def _needed_powers(
    channel: Complex, users: Integer, chosen: Integer, usual: Steering, policy: Policy
) -> Real:
    """The power of each assignment's stepped amplitudes. Each set of beams is formed once."""
    selected = np.take_along_axis(users, chosen, axis=1)
    groups, group = np.unique(np.sort(selected, axis=1), axis=0, return_inverse=True)
    listed = np.tile(np.arange(users.shape[1]), (len(groups), 1))
    channels = np.broadcast_to(channel, (len(groups), *channel.shape))
    steering = Steering(channels, listed, groups, usual.form)
    group = group[:, None, None]
    beam = selected.argsort(axis=1).argsort(axis=1)[:, :, None]  # each beam's place in its group
    group_costs = beam_costs(steering.effective, policy.detector).mean(axis=1)
    costs = group_costs[group, users[:, None], beam]
    useful = useful_entries(policy.pattern > 0, steering.reached[group, beam, users[:, None]])
    used = cheapest_entries(costs, useful, policy.streams)
    order = step_order(costs, policy.detector)
    amplitudes = stepped_amplitudes(costs, used, np.array(policy.bits_per_symbol)[users], order)
    return np.sort((amplitudes**2).sum(axis=1), axis=1).sum(axis=1).astype(np.float32)
