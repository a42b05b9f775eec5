"""From a user's counts to its figures: BER and BLER with their intervals, and air time."""

from baseband.analysis.intervals import (
    BlockCounts,
    clopper_pearson,
    interval_with_unseen,
    with_unseen,
)
from baseband.records import UserBer
from baseband.scenario.schema import Scenario, bits_per_symbol_of, codeword_data_bits, layout_of

Interval = tuple[float, float] | tuple[None, None]


def air_time_s(scenario: Scenario) -> float:
    """The time that one data frame takes: gap, preamble, pilots, and its share of a sounding."""
    layout = layout_of(scenario)
    samples = layout.length() + layout.length(sounding=True) / scenario.waveform.sounding_interval
    return samples / scenario.radio.sample_rate_hz


def user_ber(
    counts: BlockCounts,
    unseen: BlockCounts,
    fading: bool,
    scenario: Scenario,
    user: int,
    codewords: int = 0,
) -> UserBer:
    """One user's BER and its intervals, on a link that is coded or not.

    Args:
        codewords: How many codewords carried the bits. By default the scenario gives their size.
    """
    codeword_bits = None
    if codewords:
        codeword_bits = max(counts.bits // codewords, 1)
    elif counts.bits and scenario.link.code != "none":
        codeword_bits = codeword_data_bits(scenario)[user]
    symbol_bits = bits_per_symbol_of(scenario)[user]
    long_run, drawn = ber_intervals(counts, unseen, fading, symbol_bits, codeword_bits)
    return UserBer(
        user=user + 1,
        bits=counts.bits,
        errors=counts.errors,
        ber=counts.ber,
        ber_low=long_run[0],
        ber_high=long_run[1],
        ber_met_low=drawn[0],
        ber_met_high=drawn[1],
        ber_with_lost=with_unseen(counts, unseen).ber,
    )


def ber_intervals(
    counts: BlockCounts,
    unseen: BlockCounts,
    fading: bool,
    symbol_bits: int,
    codeword_bits: int | None,
) -> tuple[Interval, Interval]:
    """The 95% intervals of the long-run BER, and of the BER on the channels that were drawn.

    After decoding, errors come a codeword at a time. So the long-run upper end allows for the share
    of codewords that can fail without one failure in the sample, each with half of its bits wrong.

    Args:
        unseen: The frames that were not found, counted at a BER of one half.
        codeword_bits: The data bits in a codeword, or ``None`` on a link without a code.
    """
    low, high = interval_with_unseen(counts, unseen, fading)
    if low is None or high is None:
        return (None, None), (None, None)
    if codeword_bits:
        unseen_bler = clopper_pearson(0, counts.bits // codeword_bits)[1]
        high = max(high, min(counts.errors / counts.bits + unseen_bler / 2, 1.0))
        drawn = counts.interval_as_met(codeword_bits / 2)
    elif fading:
        # A wrong symbol, or a wrong cancellation, spoils several of a symbol's bits.
        drawn = counts.interval_as_met(max(symbol_bits / 2, 2) if counts.errors else 1)
    else:
        drawn = counts.interval(fading=False)
    assert drawn[0] is not None
    return (low, high), (max(drawn[0], low), min(drawn[1], high))


def bler_interval(counts: BlockCounts, fading: bool) -> Interval:
    """The 95% interval of the BLER, from counts that have codewords in place of bits.

    A fade takes all of a sounding's codewords or none, so in fading each sounding is one trial.
    """
    if not fading or counts.ber is None:
        return counts.interval(fading=False)
    return clopper_pearson(counts.ber * counts.blocks, counts.blocks)
