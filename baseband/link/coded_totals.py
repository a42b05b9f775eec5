"""What a coded link adds to the totals: air time, and intervals that count codewords."""

from baseband.analysis.intervals import BlockCounts, clopper_pearson
from baseband.scenario.schema import Scenario, codeword_data_bits, layout_of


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
