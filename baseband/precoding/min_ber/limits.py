"""The sizes that ``min-ber`` accepts."""

from dataclasses import replace
from itertools import islice
from math import factorial, prod

import numpy as np

from baseband.errors import InputError
from baseband.notices import Notice, notice
from baseband.precoding.min_ber.assignments import selections
from baseband.precoding.min_ber.measure import BOUNDED
from baseband.precoding.pattern import DEFAULT_MU
from baseband.precoding.policy import Policy

MAX_TERMS = 10_000_000
MAX_BEAMS = 24
MAX_ENTRIES = 64
MAX_ASSIGNMENTS = 250_000


def check_min_ber(policy: Policy) -> list[Notice]:
    """Refuse a policy that cannot be designed for, with the remedy. Returns any warnings."""
    fixed_ratio = 'pattern.power = "fixed-ratio"'
    if policy.order == "best":
        fixed_ratio += ' and pattern.order = "listed"'
    if policy.detector.name not in BOUNDED:
        raise InputError(
            f"min-ber lowers a bound on the BER of {', '.join(BOUNDED)}, and has none for "
            f"{policy.detector.name}; set {fixed_ratio}"
        )
    if policy.literal_power is not None:
        raise InputError(
            'pattern.power = "min-ber" designs for a given radiated power, which unnormalised '
            f"beams do not have; set pattern.normalize = true, or {fixed_ratio}"
        )
    if len(policy.pattern) > MAX_BEAMS:
        raise InputError(
            f"min-ber designs up to {MAX_BEAMS} beams in a cluster, and this pattern has "
            f"{len(policy.pattern)}; raise array.clusters, or set {fixed_ratio}"
        )
    if policy.pattern.sum() > MAX_ENTRIES:
        raise InputError(
            f"min-ber designs up to {MAX_ENTRIES} entries, and this pattern has "
            f"{policy.pattern.sum()}; use fewer users or beams, or set {fixed_ratio}"
        )
    if policy.order == "best" and _too_many_assignments(policy):
        raise InputError(
            f'pattern.order = "best" ranks up to {MAX_ASSIGNMENTS:,} assignments, and '
            f"{policy.pattern.shape[1]} users on this pattern have more; "
            'use pattern.order = "gain" or "listed"'
        )
    if policy.detector.joint and union_terms(policy) > MAX_TERMS:
        remedies = ['link.detector = "mmse-sic"', fixed_ratio]
        qpsk = replace(policy, bits_per_symbol=(2,) * len(policy.bits_per_symbol))
        if union_terms(qpsk) <= MAX_TERMS:
            remedies.append('link.modulation = "qpsk"')
        raise InputError(
            f"min-ber for ml would sum {union_terms(policy):.1e} error terms on each carrier, and "
            f"the limit is {MAX_TERMS:.0e}; set {', or '.join(remedies)}"
        )
    if policy.mu == DEFAULT_MU:
        return []
    warning = (
        "min-ber chooses its own powers, and pattern.mu is only where its search starts; to "
        "study μ, set {remedy}"
    )
    return [notice("mu-only-starts-search", warning, remedy=fixed_ratio)]


def _too_many_assignments(policy: Policy) -> bool:
    """Each order of the users can go with each choice of selected columns."""
    allowed = MAX_ASSIGNMENTS // factorial(policy.pattern.shape[1])
    choices = list(islice(selections(policy.pattern, policy.streams), allowed + 1))
    return len(choices) > allowed


def union_terms(policy: Policy) -> float:
    """The terms in all users' union bounds on one carrier.

    An order that depends on the channel is counted with the densest constellations at every user.
    """
    reached = ~policy.expected_nulls
    if policy.streams == "shared":
        streams = [(column, row.nonzero()[0]) for column, row in enumerate(policy.pattern.T)]
    else:
        sent = np.argwhere(policy.pattern * reached)
        streams = [(column, np.array([beam])) for beam, column in sent]
    densest_first = sorted((policy.bits_per_symbol[column] for column, _ in streams), reverse=True)
    total = 0.0
    for own, _ in streams:
        found = [col for col, beams in streams if reached[beams, own].any()]
        listed = [policy.bits_per_symbol[column] for column in found]
        bits_per_symbol = listed if policy.order == "listed" else densest_first[: len(found)]
        total += prod(map(_differences, bits_per_symbol)) / 2
    return total


def _differences(symbol_bits: int) -> float:
    """How many values the difference of two points of a constellation takes."""
    return (2.0 ** (symbol_bits // 2 + 1) - 1) ** 2 if symbol_bits > 1 else 3.0
