"""The warnings of a sweep: about its set-up before it runs, and about its counts afterwards."""

from collections.abc import Iterator, Sequence

import numpy as np

from baseband.experiments.ber.curve_point import CurvePoint
from baseband.experiments.ber.importance import importance_obstacle
from baseband.link.symbol_level.motion import fast_fading_warnings
from baseband.notices import QUOTED, Notice, notice
from baseband.scenario.checks import check_link, serving_remedy
from baseband.scenario.schema import Scenario, codeword_data_bits
from baseband.study.error_counts import LEAST_BER
from baseband.study.grid import short_list
from baseband.study.link_study import Route
from baseband.study.stop_rule import LEAST_BLOCKS
from hw.fields import Plugin

_SNR_TOLERANCE_DB = 3.0
# A block of this length costs about as much for its channel as for its vectors.
_SHORT_BLOCK = 64


def setup_warnings(scenario: Scenario, route: Route) -> Iterator[Notice]:
    """Refuse a link that cannot work on this route, and yield its warnings."""
    if route.bench is not None:
        yield from route.bench.check(scenario)
        if not (route.steps_gain or route.follows_model):
            yield notice(
                "snr-unverified",
                "the SNR of each point is the channel.snr_db that radio.backend was given; "
                "check it against the snr_db that each user measured",
            )
        return
    if scenario.link.code != "none":
        codeword_data_bits(scenario)  # refuses a code that does not fit a frame
    yield from check_link(scenario) + fast_fading_warnings(scenario)
    if isinstance(scenario.link.estimator, Plugin) and scenario.link.csi == "estimated":
        yield notice(
            "estimator-on-one-carrier",
            "at symbol level the channel is flat, so link.estimator is given one subcarrier; "
            "to have it smooth across the band, use --level waveform",
        )


def curve_warnings(points: Sequence[CurvePoint]) -> list[Notice]:
    """The first warning of each kind about a curve's counts, with all SNRs that have that kind."""
    kinds: dict[object, tuple[Notice, list[str]]] = {}
    for point in points:
        for warning in (*_count_warnings(point), *_budget_warnings(point)):
            kind = warning if warning.code == QUOTED else warning.code
            _, snrs = kinds.setdefault(kind, (warning, []))
            if f"{point.snr_db:g}" not in snrs:
                snrs.append(f"{point.snr_db:g}")
    return [
        warning.prefixed("at {curve_snrs} dB, ", curve_snrs=short_list(snrs, ", "))
        for warning, snrs in kinds.values()
    ]


def _count_warnings(point: CurvePoint) -> Iterator[Notice]:
    sums, snapshots = point.tally, point.counter.snapshots
    if not sums.blocks:
        return
    for warning in sums.warnings:
        yield warning.prefixed("in a block, ")
    if any(user.frames_lost for user in sums.users):
        yield notice(
            "ber-omits-lost-frames",
            "frames were lost, and the BER leaves them out, so it is too low; ber_with_lost and "
            "the interval include them",
        )
    if any(not (user.counts.bits or user.frames_lost) for user in sums.users):
        yield notice(
            "users-never-served",
            "the power policy never served some users, so they have no BER{remedy}",
            remedy=serving_remedy(point.scenario),
        )
    counted = point.method == "counting"
    if counted and sums.stop and point.counter.fading and sums.blocks < LEAST_BLOCKS:
        yield notice(
            "few-blocks",
            "there were fewer than {least} blocks, which is too few for a mean over the fading; "
            "send more vectors, or at symbol level lower channel.block",
            least=LEAST_BLOCKS,
        )
    if point.ebn0_db is not None and point.scenario.link.code == "none":
        bits = sum(
            (user.counts.bits + user.unseen.bits) / (user.split or sums).vectors
            for user in sums.users
        )
        if bits and abs(10 * np.log10(bits) - point.snr_db + point.ebn0_db) > 0.1:
            yield notice(
                "ebn0-bits-differ",
                "a vector carried {bits:.3g} bits, which is not what the Eb/N0 assumes; use --snr",
                bits=bits,
            )
    if snapshots and sums.blocks < snapshots:
        yield notice(
            "snapshots-unused",
            "only {used} of the {snapshots} snapshots of channel.path were used, spread evenly "
            "over the file; send more vectors to use them all",
            used=sums.blocks,
            snapshots=snapshots,
        )
    elif snapshots:
        yield notice(
            "snapshots-repeat",
            "the BER and its interval hold for the file's {snapshots} channels alone; more "
            "vectors repeat those channels, and add no new fades",
            snapshots=snapshots,
        )
    measured_db = sums.snr_db if point.route.steps_gain else None
    if measured_db is not None and abs(measured_db - point.snr_db) > _SNR_TOLERANCE_DB:
        yield notice(
            "snr-not-reached",
            "the radios did not reach the SNR that was asked for, so the measured SNR is shown; "
            "the sweep stays between the board's lowest TX gain and radio.tx_gain_db",
        )


def _budget_warnings(point: CurvePoint) -> Iterator[Notice]:
    """What the point did not reach, and what would reach it."""
    sums = point.tally
    statuses = {user.split.ber(user.counts).ber_status for user in sums.users if user.split}
    if "unreliable" in statuses:
        yield notice(
            "importance-unreliable",
            "the BERs marked unreliable come from too few populations of --method importance; do "
            "not quote them. Raise {option}, or use --method counting",
            option="--vectors" if point.rule.fixed else "--max-vectors",
        )
    if "bound" in statuses:
        yield notice(
            "importance-bound",
            "some users have only an upper bound: --method importance reaches a BER of about "
            "{least:g}, and only if errors become gradually rarer as the noise falls",
            least=LEAST_BER,
        )
    if sums.stop != "budget" or statuses & {"unreliable", "bound"}:
        return
    if point.method == "importance":
        yield notice(
            "budget-ended", "the budget ended before the precision was reached; raise --max-vectors"
        )
    elif any(user.counts.bits for user in sums.users):
        yield notice(
            "budget-ended",
            "counting found too few errors or fades within its budget, so quote the long-run "
            "interval and not the BER; {remedies}",
            remedies=", or ".join(_budget_remedies(point)),
        )


def _budget_remedies(point: CurvePoint) -> Iterator[str]:
    if importance_obstacle(point.scenario, point.route.level) is None:
        yield "use --method importance, which is made for a low BER"
        if point.counter.fading and point.counter.block_vectors > _SHORT_BLOCK:
            yield f"draw more channels with --set channel.block={_SHORT_BLOCK}"
    yield "raise --max-vectors"
