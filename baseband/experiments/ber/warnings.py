"""What a reader of a sweep's figures must know beside them."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from baseband.experiments.ber.counts import LEAST_BLOCKS
from baseband.experiments.ber.importance import importance_obstacle
from baseband.experiments.ber.results import Level
from baseband.experiments.ber.schedule import Point
from baseband.experiments.ber.split_counts import LEAST_BER
from baseband.scenario.checks import serving_remedy
from baseband.study.grid import describe_settings

_SNR_TOLERANCE_DB = 3.0
# Blocks of this length cost about as much for their channel as for their vectors.
_SHORT_BLOCK = 64


def for_curves(warnings: Sequence[tuple[str, str]], curves: int) -> list[str]:
    """``(curve, warning)`` pairs as one line a warning, naming its curves unless it is of all."""
    places = defaultdict(list)
    for curve, warning in warnings:
        places[warning].append(curve)
    return [
        warning if len(names) == curves else f"with {_some(names, '; ')}: {warning}"
        for warning, names in places.items()
    ]


def curve_warnings(points: Sequence[Point], level: Level) -> list[tuple[str, str]]:
    """The warnings of one curve's counts, for ``for_curves``. Each names its SNRs."""
    snrs = defaultdict(list)
    wording: dict[str, str] = {}
    for point in points:
        for warning in _point_warnings(point) + _reach_warnings(point, level):
            # The link's own warnings differ in their counts, and one of each kind is enough.
            kind = wording.setdefault(re.sub(r"[\d.]+", "", warning), warning)
            snrs[kind].append(f"{point.snr_db:g}")
    curve = describe_settings(points[0].settings)
    return [
        (curve, f"at {_some(list(dict.fromkeys(places)), ', ')} dB, {warning}")
        for warning, places in snrs.items()
    ]


def _point_warnings(point: Point) -> list[str]:
    sums = point.sums
    warnings = [f"in a block, {warning}" for warning in sums.warnings]
    if any(user.frames_lost for user in sums.users):
        warnings.append(
            "frames were lost, and the BER is of those found alone, which flatters it; see each "
            "user's BER with the lost frames, which the interval allows for"
        )
    if sums.blocks and any(not (user.counts.bits or user.frames_lost) for user in sums.users):
        warnings.append(
            "the power policy served some users in no block, so they have no BER"
            + serving_remedy(point.scenario)
        )
    split = any(user.split for user in sums.users)
    if sums.stop and point.fading and sums.blocks < LEAST_BLOCKS and not split:
        warnings.append(
            f"there were fewer than {LEAST_BLOCKS} blocks, which says little of how they differ; "
            "send more vectors, or at symbol level lower channel.block"
        )
    if point.ebn0_db is not None and sums.blocks and point.scenario.link.code == "none":
        sent = sum(
            (user.counts.bits + user.unseen.bits) / (user.split or sums).vectors
            for user in sums.users
        )
        if sent and abs(10 * np.log10(sent) - point.snr_db + point.ebn0_db) > 0.1:
            warnings.append(
                f"a vector carried {sent:.3g} bits, which is not what the Eb/N0 assumes; use --snr"
            )
    if point.snapshots and sums.blocks:
        warnings.append(_file_warning(sums.blocks, point.snapshots))
    measured = None if sums.tx_gain_db is None else sums.snr_db
    if measured is not None and abs(measured - point.snr_db) > _SNR_TOLERANCE_DB:
        warnings.append(
            "the radios did not reach the SNR that was asked for, and the measured one is shown; "
            "the sweep stays between the board's lowest TX gain and radio.tx_gain_db"
        )
    return warnings


def _reach_warnings(point: Point, level: Level) -> list[str]:
    """What the point did not reach, and what would."""
    sums, more = point.sums, "--vectors" if point.rule.fixed else "--max-vectors"
    figures = [user.split.figures(user.counts) for user in sums.users if user.split]
    warnings = []
    if any(each.status == "unreliable" for each in figures):
        warnings.append(
            "--method importance cannot vouch for the BERs marked unreliable, since too few of its "
            f"populations carry them; do not quote them. Raise {more}, or use --method counting"
        )
    if any(each.status == "bound" for each in figures):
        warnings.append(
            "some users have only an upper bound: --method importance follows errors down to a BER "
            f"of about {LEAST_BER:g}, and only while less noise makes them gradually rarer"
        )
    if sums.stop != "budget" or warnings:
        return warnings
    if figures:
        return ["the budget ended before the precision was reached; raise --max-vectors"]
    if all(point.rule.is_met(user, point.fading) for user in sums.users if user.counts.bits):
        return []
    remedies = []
    if importance_obstacle(point.scenario, level) is None:
        remedies.append("use --method importance, which is made for a low BER")
    varied = point.fading and not point.snapshots and point.scenario.link.code == "none"
    if level == "symbol" and varied and point.block_vectors > _SHORT_BLOCK:
        remedies.append(f"meet more channels with --set channel.block={_SHORT_BLOCK}")
    return [
        "counting met too few errors or fades within its budget, so go by the long-run interval "
        f"and not by the BER; {', or '.join([*remedies, 'raise --max-vectors'])}"
    ]


def _file_warning(blocks: int, snapshots: int) -> str:
    if blocks < snapshots:
        return (
            f"only {blocks} of the {snapshots} snapshots of channel.path were met, spread evenly "
            "over the file; send more vectors to meet them all"
        )
    return (
        f"the BER and its interval are the file's own mean, and stand for its {snapshots} channels "
        "alone; more vectors only repeat those, so they say little of fades that the file lacks"
    )


def _some(names: list[str], separator: str) -> str:
    shown = names if len(names) <= 6 else [*names[:4], "…", names[-1]]
    return separator.join(shown)
