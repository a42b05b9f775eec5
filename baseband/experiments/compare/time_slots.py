"""One scheme's time slot: a sounding, a plan, and the frames that use it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from baseband.analysis.capacity import capacities
from baseband.arrays import Complex, Mask, Real, squared
from baseband.coding.codewords import split_frame
from baseband.experiments.blocks import reseeded
from baseband.experiments.coded_model import (
    CARRIERS,
    plan_batches,
    sampled_frequencies,
    send_codewords,
)
from baseband.experiments.flat_estimates import PILOTS, pilot_estimate
from baseband.link.adaptation import AdaptiveTransmitter
from baseband.link.loop import Link, Sounding
from baseband.precoding.plan import TransmitPlan, cancelled_streams, joined_plans
from baseband.scenario.parts import error_variances, transmitter_knowledge
from baseband.scenario.schema import Scenario
from hw.backend import Backend
from hw.channels.models import ChannelModel, frequency_response

# At symbol level, so many codewords of each stream stand for all of a slot's.
_CODEWORDS = 2
# A slot's capacity is a mean over so many carriers, which move on from one sounding to the next.
_CAPACITY_CARRIERS = 4


@dataclass(frozen=True, eq=False)
class TimeSlot:
    """What came of one time slot.

    Attributes:
        counts: ``[3, users]``: the codewords sent, those that failed, and the bits that arrived.
        streams: The owner, bits per symbol and code rate of each stream that was sent.
        superposed: Whether some user had to decode another's stream.
        capacity: The channel's sum capacity, in bit/s/Hz.
        snr: The users' mean ``|g|²`` over the noise.
        seconds: The real time from the sounding to the last frame's decoding.
        unsounded: How many users missed the sounding.
    """

    frames: int
    counts: Real
    streams: Sequence[tuple[int, int, float]]
    superposed: bool
    capacity: float
    snr: float
    seconds: float
    unsounded: int = 0
    warnings: list[str] = field(default_factory=list)


def symbol_slot(
    scenario: Scenario,
    model: ChannelModel,
    adapter: AdaptiveTransmitter,
    sounding: int,
    frames: int,
) -> TimeSlot:
    """A slot on ``y = G F M s + w``. The channel depends on the seed and ``sounding`` alone."""
    entropy, snr = [scenario.seed, sounding], 10 ** (scenario.channel.snr_db / 10)
    rng, count = np.random.default_rng(entropy), min(frames, _CODEWORDS)
    frequencies = sampled_frequencies(adapter.layout, CARRIERS if len(model.tap_powers) > 1 else 1)
    true = frequency_response(model.draw(rng, 1, sounding), frequencies) * np.sqrt(snr)

    start = time.perf_counter()
    known = pilot_estimate(scenario, transmitter_knowledge(scenario, true, entropy, snr), rng)[0]
    pilot_error = (scenario.link.csi == "estimated") / PILOTS  # at the receivers, as more noise
    plan = adapter.plan(
        known / np.sqrt(1 + pilot_error), error_variances(scenario, known) + pilot_error
    )
    codewords, symbols = split_frame(adapter.layout.with_beams(plan.beams.shape[3]).vectors)
    (batch,) = plan_batches(true, joined_plans([plan] * count))
    totals = send_codewords(scenario, batch, symbols, rng).sum(axis=1) * codewords * frames / count
    sent, whole, _, _, bits = totals
    for user in range(len(sent)):
        adapter.acknowledge(user, sent[user], whole[user], round(bits[user]))
    seconds = time.perf_counter() - start
    counts = np.array([sent, sent - whole, bits])
    return TimeSlot(frames, counts, *_sent(plan), *_capacity_and_snr(true[0], sounding), seconds)


def waveform_slot(
    scenario: Scenario,
    backend: Backend,
    adapter: AdaptiveTransmitter,
    sounding: int,
    frames: int,
    first: bool,
) -> TimeSlot:
    """A slot of the whole link. Only the ``first`` of a round asks for a new channel."""
    sounded: list[Sounding | None] = []
    counts, start = np.zeros((3, scenario.array.users)), time.perf_counter()
    link = Link(scenario, backend, on_sounding=sounded.extend, adapter=adapter, new_channel=first)
    for _ in range(frames):
        for score in link.step():
            if coded := score.coded:
                counts[:, score.user] += coded.codewords, coded.errors, coded.good_bits
    seconds = time.perf_counter() - start
    channel = _capacity_and_snr(link.channels, sounding)
    assert adapter.latest is not None
    missed = sum(each is None for each in sounded)
    return TimeSlot(
        frames, counts, *_sent(adapter.latest), *channel, seconds, missed, link.port.warnings()
    )


def sounded_snr(scenario: Scenario, radios: Backend, blocks: range) -> tuple[int, float | None]:
    """How many users answer some soundings, and their mean SNR in dB before any beamforming."""
    powers = []
    for block in blocks:
        link = Link(reseeded(scenario, [scenario.seed, block]), radios)
        link.design()
        answered: Mask = np.isin(range(radios.users), list(link.sounded))
        powers.append(squared(link.channels).mean(axis=(0, 2, 3)) * answered)
    found = int(np.any(powers, axis=0).sum())
    return found, float(10 * np.log10(np.mean(powers))) if found else None


def _sent(plan: TransmitPlan) -> tuple[list[tuple[int, int, float]], bool]:
    if not plan.weights.any():
        return [], False
    parts = (each[0].tolist() for each in (plan.owners, plan.bits_per_symbol, plan.code_rates))
    return list(zip(*parts, strict=True)), bool(cancelled_streams(plan).any())


def _capacity_and_snr(channels: Complex, sounding: int) -> tuple[float, float]:
    stride = max(len(channels) // _CAPACITY_CARRIERS, 1)
    some = channels[7 * sounding % stride :: stride]
    return float(capacities(some).mean()), float(squared(channels).mean())
