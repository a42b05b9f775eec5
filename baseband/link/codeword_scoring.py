"""The part of scoring that only a coded link has: blocks, their error rate and their air time."""

from dataclasses import dataclass

import numpy as np

from baseband.analysis.intervals import BlockCounts, clopper_pearson
from baseband.arrays import Bits, Integer, Mask
from baseband.coding.successive import Observation, decode_streams
from baseband.link.payload import FramePayload, codeword_elements
from baseband.scenario.schema import Scenario, codeword_data_bits, layout_of
from baseband.waveform.description import FrameDescription
from baseband.waveform.receiver import Demodulated


@dataclass(frozen=True, eq=False)
class CodedScore:
    """What coding adds to the score of a frame that was found or lost.

    Attributes:
        raw_bits: With ``raw_errors``, the count of the detector's decisions before decoding.
        delivered: ``[blocks, data bits]``, every block that passed its CRC.
    """

    codewords: int
    errors: int
    raw_bits: int = 0
    raw_errors: int = 0
    delivered: Bits | None = None


def score_codewords(
    demodulated: Demodulated,
    description: FrameDescription,
    wanted: Integer,
    payload: FramePayload,
    detector: str,
) -> tuple[Mask, CodedScore]:
    """Decode one user's streams, and only then compare: which data bits are wrong, and a score."""
    weights = description.carrier_weights
    observed = Observation(
        demodulated.received, demodulated.channel, weights, demodulated.noise_variance
    )
    elements = codeword_elements(description.layout)
    decoded = decode_streams(observed, elements, payload.codes, wanted, detector)
    wrong = decoded.data != np.array([payload.data(stream) for stream in wanted])
    errors = int((~decoded.passed | wrong.any(axis=2)).sum())
    return wrong, CodedScore(decoded.passed.size, errors, delivered=decoded.data[decoded.passed])


def air_time_s(scenario: Scenario) -> float:
    """The time that one data frame takes: gap, preamble, pilots, and its share of a sounding."""
    layout = layout_of(scenario)
    samples = layout.length() + layout.length(sounding=True) / scenario.waveform.sounding_interval
    return samples / scenario.radio.sample_rate_hz


def ber_interval(
    counts: BlockCounts, fading: bool, scenario: Scenario, user: int
) -> tuple[float, float] | tuple[None, None]:
    """The 95% interval of one user's BER, on a link that is coded or not.

    After decoding, errors come a block at a time, so few or no errors prove no more than the blocks
    do. The upper end allows for as many failed blocks as could have gone unseen, each half wrong.
    """
    interval = counts.interval(fading)
    if interval[0] is None or scenario.link.code == "none":
        return interval
    low, high = interval
    unseen = clopper_pearson(0, counts.bits // codeword_data_bits(scenario)[user])[1]
    return low, max(high, min(counts.errors / counts.bits + unseen / 2, 1.0))


def bler_interval(counts: BlockCounts, fading: bool) -> tuple[float, float] | tuple[None, None]:
    """The 95% interval of the BLER, from counts that have codewords in place of bits.

    A fade takes all of a sounding's codewords or none, so in fading each sounding is one trial.
    """
    if not fading or counts.ber is None:
        return counts.interval(fading=False)
    return clopper_pearson(counts.ber * counts.blocks, counts.blocks)
