"""One scheme's time slot: a sounding, a plan, and the frames that use it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from baseband.analysis.capacity import capacities
from baseband.arrays import Complex, Real, squared
from baseband.coding.codewords import split_frame
from baseband.link.adaptation import AdaptiveTransmitter
from baseband.link.loop import Link
from baseband.link.scoring import FrameScore
from baseband.link.symbol_level.coded import CARRIERS, codeword_reception, send_codewords
from baseband.link.symbol_level.link import SymbolLink
from baseband.link.symbol_level.motion import joined_receptions
from baseband.notices import Notice
from baseband.precoding.plan import TransmitPlan, cancelled_streams, joined_plans
from baseband.scenario.parts import csi_error_rng, error_variances
from baseband.scenario.schema import Scenario
from baseband.waveform.demodulator import Sounding
from hw.backend import Backend

# At symbol level, so many codewords of each stream represent all of a slot's. They are spread
# evenly over its frames, from a random start.
_CODEWORDS, _CODEWORDS_IN_MOTION = 2, 4
# A slot's capacity is a mean over so many carriers, which move on from one sounding to the next.
_CAPACITY_CARRIERS = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeSlot:
    """What came of one time slot.

    Attributes:
        codewords: ``[users]``, those that were sent, and ``failed`` those that did not arrive.
        bits: ``[users]``, the data that arrived.
        seconds: The real time from the sounding to the last frame's decoding.
        streams: The owner, bits per symbol and code rate of each stream that was sent.
        superposed: Whether some user had to decode another's stream.
        capacity: The channel's sum capacity in bit/s/Hz, or 0 if it was not asked for.
        snr: On the waveform, the users' mean ``|g|²`` over the noise.
        unsounded: How many users missed the sounding.
    """

    frames: int
    codewords: Real
    failed: Real
    bits: Real
    seconds: float = 0.0
    streams: Sequence[tuple[int, int, float]] = ()
    superposed: bool = False
    capacity: float = 0.0
    snr: float = 0.0
    unsounded: int = 0
    warnings: Sequence[Notice] = ()


def symbol_slot(
    link: SymbolLink,
    transmitter: AdaptiveTransmitter,
    sounding: int,
    frames: int,
    with_capacity: bool,
) -> TimeSlot:
    """A slot at symbol level. The channel depends on the seed and ``sounding`` alone."""
    entropy = [link.scenario.seed, sounding]
    rng = np.random.default_rng(entropy)
    drops = link.across_band(rng, 1, sounding, CARRIERS)
    over_noise = drops.sounded[0] * link.noise_variance**-0.5
    sample = _CODEWORDS_IN_MOTION if link.moves else min(frames, _CODEWORDS)
    places = (np.arange(sample) + rng.random()) * frames / sample

    start = time.perf_counter()
    sounding_errors = transmitter.chooser.sounding_errors(over_noise)
    sounded = drops.sounded
    if link.scenario.link.csi_error_db is not None:  # a random generator is slow to make
        sounded = link.with_csi_error(sounded, csi_error_rng(entropy))
    known = link.known(sounded[0], rng, sounding_errors[:, None, None])
    known *= link.noise_variance**-0.5
    plan = transmitter.plan(known, sounding_errors + error_variances(link.scenario, known))

    layout, errors = transmitter.frame_layout, transmitter.pilots.errors
    per_frame, symbols = split_frame(layout.vectors)
    reception = joined_receptions(
        [codeword_reception(link, drops, plan, layout, place, rng) for place in places[:, None]]
    )
    counts = send_codewords(link, reception, joined_plans([plan] * sample), symbols, rng, errors)
    sent, delivered, bits = (
        each.sum(axis=0) * per_frame * frames / sample
        for each in (counts.codewords, counts.delivered, counts.delivered_bits)
    )
    # Each codeword's estimate is reported once for each subcarrier.
    piloted = reception.piloted[:, :: reception.true.shape[1] // len(known)]
    for user in np.flatnonzero(sent).tolist():
        estimates = link.known(piloted[:, :, user], rng, errors[user])
        transmitter.report(user, estimates * link.noise_variance**-0.5, errors[user])
        transmitter.acknowledge(user, sent[user], delivered[user], round(bits[user]))
    seconds = time.perf_counter() - start
    return TimeSlot(
        frames=frames,
        codewords=sent,
        failed=sent - delivered,
        bits=bits,
        seconds=seconds,
        capacity=_capacity(over_noise, sounding) if with_capacity else 0.0,
        **_plan_fields(plan),
    )


def waveform_slot(
    scenario: Scenario,
    backend: Backend,
    transmitter: AdaptiveTransmitter,
    frames: int,
    *,
    first: bool,
    with_capacity: bool,
) -> TimeSlot:
    """A slot of the whole link. Only the ``first`` on a backend asks for a new channel."""
    sounding = transmitter.history.soundings
    sounded: list[Sounding | None] = []
    codewords, failed, bits = np.zeros((3, scenario.array.users))

    def count(scores: list[FrameScore]) -> None:
        for score in scores:
            codewords[score.user] += score.codewords
            failed[score.user] += score.codeword_errors
            bits[score.user] += score.good_bits

    start = time.perf_counter()
    link = Link(
        scenario, backend, on_sounding=sounded.extend, transmitter=transmitter, new_channel=first
    )
    link.run(frames, count)
    assert transmitter.latest is not None
    return TimeSlot(
        frames=frames,
        codewords=codewords,
        failed=failed,
        bits=bits,
        seconds=time.perf_counter() - start,
        unsounded=sum(each is None for each in sounded),
        warnings=link.port.warnings(),
        capacity=_capacity(link.channels, sounding) if with_capacity else 0.0,
        snr=float(squared(link.channels).mean()),
        **_plan_fields(transmitter.latest),
    )


def _plan_fields(plan: TransmitPlan) -> dict[str, Any]:
    if not plan.weights.any():
        return {}
    columns = (each[0].tolist() for each in (plan.owners, plan.bits_per_symbol, plan.code_rates))
    return {
        "streams": list(zip(*columns, strict=True)),
        "superposed": bool(cancelled_streams(plan).any()),
    }


def _capacity(channels: Complex, sounding: int) -> float:
    stride = max(len(channels) // _CAPACITY_CARRIERS, 1)
    some = channels[7 * sounding % stride :: stride]
    return float(capacities(some).mean())
