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
from baseband.experiments.compare.results import ComparePoint, Difference, UserShare
from baseband.link.figures import air_time_s
from baseband.precoding.adaptive.fairness import max_min_weights
from baseband.scenario.schema import Scenario, floors_bps, layout_of, user_weights

# One number from the users' goodputs.
Figure = Callable[[Real], float]


def goodput_fields(
    name: str,
    figure: Figure,
    scenario: Scenario,
    counts: LinkCounts,
    baseline: LinkCounts | None = None,
) -> dict[str, float | None]:
    """The fields ``name``, ``name_low`` and ``name_high``: a figure, or its gain over a baseline.

    Schemes that mostly agree differ in a few soundings, which a run may not draw. So each interval
    is widened by the effect of one more sounding. If the jackknife takes a smooth function in place
    of the figure, the interval is also widened by the distance between the two.
    """
    frames, frame_s = counts.column("frames"), air_time_s(scenario)
    own = counts.column("bits") / frame_s
    theirs = np.zeros_like(own)
    if baseline is not None:
        theirs = baseline.column("bits") / frame_s
    own_smooth, their_smooth = _smooth(figure, counts), _smooth(figure, baseline or counts)

    def smooth_gain(pair: Real) -> float:
        return own_smooth(pair[0]) - their_smooth(pair[1])

    pairs = np.stack([own, theirs], axis=1)
    means = pairs.sum(axis=0) / frames.sum()
    own_figure, their_figure = figure(means[0]), figure(means[1])
    value, low, high = float(own_figure - their_figure), None, None
    half_width = jackknife_half_width(smooth_gain, pairs, frames)
    if half_width is not None:
        one_sounding = max(own_figure, their_figure) / counts.soundings
        half_width = float(np.hypot(half_width, one_sounding) + abs(smooth_gain(means) - value))
        low, high = value - half_width, value + half_width
        if baseline is None:
            low = max(low, 0.0)
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def _smooth(figure: Figure, counts: LinkCounts) -> Figure:
    """The figure itself, or for the minimum the users' mean under the link's max-min weights.

    A scheduler trades goodput between users at the ratio of their weights. So this mean keeps the
    luck of the channels, and cancels that of whose turn it was. It is never below the minimum.
    """
    if figure is not np.min:
        return figure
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
        goodput: dict[str, Any] = goodput_fields("goodput_bps", itemgetter(user), scenario, counts)
        at_most_bps = goodput["goodput_bps_high"] or goodput["goodput_bps"]
        shares.append(
            UserShare(
                **goodput,
                user=user + 1,
                bler=failed[user] / sent[user] if sent[user] else None,
                served=counts.served[user] / counts.soundings,
                margin_db=counts.history.margins.latest_db[user],
                min_rate_bps=floor_bps,
                floor_missed=bool(at_most_bps < floor_bps),
            )
        )
    return shares


def compare_points(
    contest: Contest, snr_db: float, target_snr_db: float | None
) -> list[ComparePoint]:
    """The point of each scheme at one SNR. All have the same capacity."""
    scenario = contest.cell.scenario
    entries = list(zip(contest.contestants, contest.tally.links, strict=True))
    layout, frame_s = layout_of(scenario), air_time_s(scenario)
    (measured,) = (counts for contestant, counts in entries if contestant.with_capacity)
    capacity = measured.column("capacity_by_frames").sum() / measured.column("frames").sum()
    capacity_bps = capacity * layout.with_beams(1, 1).vectors / frame_s
    bandwidth_hz = len(layout.occupied) * scenario.radio.sample_rate_hz / layout.fft_size
    points = []
    for contestant, counts in entries:
        frames = counts.column("frames")
        goodputs = counts.column("bits").sum(axis=0) / (frames.sum() * frame_s)
        # By the median, since a first time slot also loads the kernels.
        loop_time_s = np.median(counts.column("seconds") / frames) * frames.sum()
        points.append(
            ComparePoint(
                **_sum_and_utility(scenario, counts),
                settings=contest.cell.settings,
                scheme=contestant.name,
                snr_db=snr_db,
                capacity_bps=capacity_bps,
                capacity_share=goodputs.sum() / capacity_bps if capacity_bps else 0.0,
                goodput_bps_per_hz=goodputs.sum() / bandwidth_hz,
                fairness=float(jain_fairness(goodputs)) if goodputs.any() else None,
                superposed=counts.superposed / counts.soundings,
                frames=int(frames.sum()),
                air_time_s=frames.sum() * frame_s,
                loop_time_s=round(loop_time_s, 4),
                target_snr_db=target_snr_db,
                tx_gain_db=contest.tally.tx_gain_db,
                users=user_shares(scenario, counts),
            )
        )
    return points


def differences(contest: Contest, snr_db: float) -> list[Difference]:
    """Each scheme at one SNR against each that is listed before it."""
    entries = zip(contest.contestants, contest.tally.links, strict=True)
    return [
        Difference(
            **_sum_and_utility(contest.cell.scenario, counts, baseline_counts),
            settings=contest.cell.settings,
            scheme=contestant.name,
            baseline=baseline.name,
            snr_db=snr_db,
        )
        for (baseline, baseline_counts), (contestant, counts) in combinations(entries, 2)
    ]


def _geometric_mean(goodputs: Real) -> float:
    return float(prod(max(each, 0) ** (1 / len(goodputs)) for each in goodputs.tolist()))


def _sum_and_utility(
    scenario: Scenario, counts: LinkCounts, baseline: LinkCounts | None = None
) -> dict[str, Any]:
    weights = user_weights(scenario)
    utilities: dict[str, Figure] = {
        "sum": lambda goodputs: float(weights @ goodputs),
        "fair": _geometric_mean,
        "max-min": np.min,
    }
    utility = utilities[scenario.adaptive.goal]
    return {
        **goodput_fields("goodput_bps", np.add.reduce, scenario, counts, baseline),
        **goodput_fields("utility_bps", utility, scenario, counts, baseline),
    }
