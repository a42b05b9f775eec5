"""What an adaptive link maximises: ``adaptive.goal`` and its floors, as each user's weight."""

from collections.abc import Iterator, Sequence

import numpy as np

from baseband.arrays import Mask, Real
from baseband.link.figures import air_time_s
from baseband.notices import Notice, notice
from baseband.precoding.adaptive.fairness import fair_weights, max_min_weights, with_floors
from baseband.scenario.schema import Scenario, floors_bps, is_adaptive, layout_of, user_weights


def goal_weights(
    scenario: Scenario, bits: Sequence[int], soundings: int, waiting: Mask, priorities: Real
) -> Real:
    """Each user's weight in the weighted sum rate.

    Args:
        bits: The data that each user has acknowledged in the ``soundings`` so far.
        waiting: The users who have data to receive. The others get a weight of 0.
        priorities: Each user's factor on the goal's weight.
    """
    totals = np.array(bits, float)
    weights = weights_without_floors(scenario, totals, soundings, waiting) * priorities
    floors = floors_bps(scenario) * waiting
    if not floors.any():
        return weights
    sounding_s = air_time_s(scenario, layout_of(scenario)) * scenario.waveform.sounding_interval
    return with_floors(weights, totals, floors * sounding_s, soundings)


def weights_without_floors(scenario: Scenario, totals: Real, soundings: int, waiting: Mask) -> Real:
    """The weights of the goal alone. ``totals`` may be in any unit."""
    if scenario.adaptive.goal == "sum":
        return user_weights(scenario) * waiting
    rule = fair_weights if scenario.adaptive.goal == "fair" else max_min_weights
    weights = np.zeros(len(totals))
    weights[waiting] = rule(totals[waiting], soundings)
    return weights


def goal_warnings(
    scenario: Scenario, goodputs_bps: Sequence[float | None], frames: int
) -> Iterator[Notice]:
    """The floors that a run missed, and the users whom max-min could not reach.

    A run has no interval on its goodputs. A user's goodput varies by about half of its mean from
    one sounding to the next, so chance explains a shortfall of up to ``1 / √soundings``.
    """
    if not is_adaptive(scenario) or not frames:
        return
    goodputs = np.array([goodput or 0.0 for goodput in goodputs_bps])
    soundings = np.ceil(frames / scenario.waveform.sounding_interval)
    floors = floors_bps(scenario)
    for user in np.flatnonzero(goodputs < floors * (1 - soundings**-0.5)):
        yield notice(
            "floor-missed",
            "user {user} got {goodput:.3g} Mbit/s, and so missed its adaptive.min_rate_bps of "
            "{floor:.3g} Mbit/s; lower that floor, or raise the SNR",
            user=user + 1,
            goodput=goodputs[user] / 1e6,
            floor=floors[user] / 1e6,
        )
    if scenario.adaptive.goal == "max-min" and goodputs.any() and not goodputs.all():
        yield notice(
            "users-out-of-reach",
            "nothing reached user(s) {users}, so the worst user's goodput is 0 and the other users "
            "shared the link; raise the SNR or --frames",
            users=", ".join(map(str, np.flatnonzero(goodputs == 0) + 1)),
        )
