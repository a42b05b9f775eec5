"""From the counts of a contest to its goodputs, with their intervals."""

from collections.abc import Callable
from itertools import combinations
from math import prod
from operator import itemgetter
from typing import Any

import numpy as np

from baseband.analysis.intervals import jackknife_half_width
from baseband.analysis.rates import jain_fairness
from baseband.arrays import Real
from baseband.experiments.compare.contest import Contest
from baseband.experiments.compare.counts import LinkCounts
from baseband.experiments.compare.results import ComparePoint, Difference, RegionPoint, UserShare
from baseband.link.figures import air_time_s
from baseband.precoding.adaptive.fairness import max_min_weights
from baseband.scenario.schema import Scenario, floors_bps, layout_of, user_weights

# One number from the users' goodputs, such as their sum.
Metric = Callable[[Real], float]


def goodput_fields(
    name: str,
    metric: Metric,
    scenario: Scenario,
    counts: LinkCounts,
    baseline: LinkCounts | None = None,
) -> dict[str, Any]:
    """The fields ``name``, ``name_low`` and ``name_high``: a metric, or its gain over a baseline.

    Similar schemes differ only on rare channels, which a run may not draw. So each interval is
    widened by the effect of one extra sounding. Where the jackknife takes a smooth function in
    place of the metric, the interval is also widened by the distance between the two.
    """
    frames, frame_s = counts.column("frames"), air_time_s(scenario, layout_of(scenario))
    own = counts.column("bits") / frame_s
    theirs = np.zeros_like(own) if baseline is None else baseline.column("bits") / frame_s
    own_smooth, their_smooth = _smooth(metric, counts), _smooth(metric, baseline or counts)

    def smooth_gain(pair: Real) -> float:
        return own_smooth(pair[0]) - their_smooth(pair[1])

    pairs = np.stack([own, theirs], axis=1)
    means = pairs.sum(axis=0) / frames.sum()
    own_value, their_value = metric(means[0]), metric(means[1])
    value, low, high = float(own_value - their_value), None, None
    half_width = jackknife_half_width(smooth_gain, pairs, frames)
    if half_width is not None:
        one_sounding = max(own_value, their_value) / counts.soundings
        half_width = float(np.hypot(half_width, one_sounding) + abs(smooth_gain(means) - value))
        low, high = value - half_width, value + half_width
        if baseline is None:
            low = max(low, 0.0)
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def _smooth(metric: Metric, counts: LinkCounts) -> Metric:
    """The metric itself, or for the minimum the users' mean under the link's max-min weights.

    A scheduler trades goodput between users at the ratio of their weights. So this mean varies
    with the channels, but not with which user was served last. It is never below the minimum.
    """
    if metric is not np.min:
        return metric
    frames, totals = counts.column("frames"), counts.column("bits").cumsum(axis=0)
    soundings = np.ceil(counts.soundings * frames.cumsum() / frames.sum())
    weights = np.array(list(map(max_min_weights, totals, soundings)))
    shares = (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0)
    return lambda goodputs: float(shares @ goodputs)


def user_shares(scenario: Scenario, counts: LinkCounts) -> list[UserShare]:
    """Each user's figures."""
    sent, failed = counts.column("codewords").sum(axis=0), counts.column("failed").sum(axis=0)
    shares = []
    for user, floor_bps in enumerate(floors_bps(scenario)):
        goodput = goodput_fields("goodput_bps", itemgetter(user), scenario, counts)
        at_most_bps = goodput["goodput_bps_high"] or goodput["goodput_bps"]
        share = UserShare(
            **goodput,
            user=user + 1,
            bler=failed[user] / sent[user] if sent[user] else None,
            served=counts.served[user] / counts.soundings,
            margin_db=counts.history.margins.latest_db[user],
            min_rate_bps=floor_bps,
            floor_missed=bool(at_most_bps < floor_bps),
        )
        shares.append(share)
    return shares


def compare_points(contest: Contest) -> list[ComparePoint]:
    """The point of each scheme at one SNR. The first scheme has found the capacity for all."""
    scenario, first = contest.cell.scenario, contest.tally.links[0]
    layout, frames = layout_of(scenario), first.column("frames")
    frame_s = air_time_s(scenario, layout)
    capacity = first.column("capacity_by_frames").sum() / frames.sum()
    capacity_bps = capacity * layout.with_beams(1, 1).vectors / frame_s
    bandwidth_hz = len(layout.occupied) * scenario.radio.sample_rate_hz / layout.fft_size
    points = []
    for contestant, counts in contest.entries:
        goodputs = counts.column("bits").sum(axis=0) / (frames.sum() * frame_s)
        point = ComparePoint(
            **_scheme_fields(contest, counts),
            scheme=contestant.name,
            capacity_bps=capacity_bps,
            capacity_share=goodputs.sum() / capacity_bps if capacity_bps else 0.0,
            goodput_bps_per_hz=goodputs.sum() / bandwidth_hz,
            fairness=float(jain_fairness(goodputs)) if goodputs.any() else None,
            superposed=counts.superposed / counts.soundings,
            frames=int(frames.sum()),
            air_time_s=frames.sum() * frame_s,
            # By the median, since the first time slot also loads the kernels.
            loop_time_s=round(np.median(counts.column("seconds") / frames) * frames.sum(), 4),
            target_snr_db=contest.snr_db if contest.route.steps_gain else None,
            tx_gain_db=contest.tally.tx_gain_db,
            users=user_shares(scenario, counts),
        )
        points.append(point)
    return points


def differences(contest: Contest) -> list[Difference]:
    """Each scheme at one SNR, against each scheme that is listed before it."""
    return [
        Difference(**_scheme_fields(contest, counts, theirs), scheme=own.name, baseline=other.name)
        for (other, theirs), (own, counts) in combinations(contest.entries, 2)
    ]


def region_points(contest: Contest) -> list[RegionPoint]:
    """The users' goodputs under each contestant's priorities."""
    return [
        RegionPoint(
            settings=contest.cell.settings,
            scheme=contestant.name,
            snr_db=contest.actual_snr_db,
            weights=list(contestant.priorities or ()),
            goodput_bps=[user.goodput_bps for user in user_shares(contestant.scenario, counts)],
        )
        for contestant, counts in contest.entries
    ]


def _scheme_fields(
    contest: Contest, counts: LinkCounts, baseline: LinkCounts | None = None
) -> dict[str, Any]:
    scenario = contest.cell.scenario
    weights = user_weights(scenario)
    utilities: dict[str, Metric] = {
        "sum": lambda goodputs: float(weights @ goodputs),
        "fair": _geometric_mean,
        "max-min": np.min,
    }
    utility = utilities[scenario.adaptive.goal]
    return {
        "settings": contest.cell.settings,
        "snr_db": contest.actual_snr_db,
        **goodput_fields("goodput_bps", np.add.reduce, scenario, counts, baseline),
        **goodput_fields("utility_bps", utility, scenario, counts, baseline),
    }


def _geometric_mean(goodputs: Real) -> float:
    return float(prod(max(each, 0) ** (1 / len(goodputs)) for each in goodputs.tolist()))
