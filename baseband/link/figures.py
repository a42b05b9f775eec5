"""From a user's counts to its figures: the BER with its intervals, and air time."""

from baseband.analysis.intervals import BlockCounts, ber_intervals, with_unseen
from baseband.records import UserBer
from baseband.scenario.schema import Scenario, bits_per_symbol_of, codeword_data_bits
from baseband.waveform.layout import FrameLayout


def air_time_s(scenario: Scenario, layout: FrameLayout) -> float:
    """The time that one data frame takes, with its share of a sounding."""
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
        codewords: How many codewords carried the bits. With 0, the scenario gives their size.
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
