"""The sizes that ``min-ber`` takes on."""

from itertools import islice
from math import factorial, prod

import numpy as np

from baseband.errors import InputError
from baseband.precoding.min_ber.assignments import selections
from baseband.precoding.pattern import nulled_entries, selected_users
from baseband.precoding.policy import Policy

MAX_TERMS = 10_000_000
MAX_ENTRIES = 64
MAX_ASSIGNMENTS = 250_000


def check_min_ber(policy: Policy) -> None:
    """Refuse a policy that is too large to design for, with the mend."""
    entries = int(policy.pattern.sum())
    if entries > MAX_ENTRIES:
        raise InputError(
            f"min-ber designs up to {MAX_ENTRIES} entries, and this pattern has {entries}; "
            'use fewer users or beams, or pattern.power = "fixed-ratio"'
        )
    if policy.order == "best":
        users = policy.pattern.shape[1]
        room = MAX_ASSIGNMENTS // factorial(users)
        if not room or any(islice(selections(policy.pattern, policy.streams), room, None)):
            raise InputError(
                f'pattern.order = "best" ranks up to {MAX_ASSIGNMENTS:,} assignments, and '
                f'{users} users on this pattern have more; use pattern.order = "gain" or "listed"'
            )
    if policy.detector == "ml" and (terms := union_terms(policy)) > MAX_TERMS:
        raise InputError(
            f"min-ber for ml would sum {terms:.1e} error terms on each carrier, and the limit is "
            f'{MAX_TERMS:.0e}; use link.detector = "mmse-sic", a smaller link.modulation, or '
            'pattern.power = "fixed-ratio"'
        )


def union_terms(policy: Policy) -> float:
    """The terms in all users' union bounds on one carrier.

    An order that depends on the channel is charged for the widest streams at every user.
    """
    pattern = policy.pattern
    beam_of = {column: beam for beam, column in enumerate(selected_users(pattern).tolist())}
    if policy.streams == "shared":
        streams = [(column, set(row.nonzero()[0])) for column, row in enumerate(pattern.T)]
    else:
        sent = np.argwhere(pattern * ~nulled_entries(pattern))
        streams = [(column, {beam}) for beam, column in sent]
    widest_first = sorted((policy.bits_per_symbol[column] for column, _ in streams), reverse=True)
    total = 0.0
    for own, _ in streams:
        found = [col for col, beams in streams if own not in beam_of or beam_of[own] in beams]
        listed = [policy.bits_per_symbol[column] for column in found]
        bits_per_symbol = listed if policy.order == "listed" else widest_first[: len(found)]
        total += (
            prod((2.0 ** (symbol_bits // 2 + 1) - 1) ** 2 for symbol_bits in bits_per_symbol) / 2
        )
    return total
