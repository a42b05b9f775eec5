"""From Eb/N0 to the SNR of a scenario."""

import numpy as np

from baseband.errors import InputError
from baseband.modulation.snr import ebn0_to_snr_db
from baseband.precoding.transmitter import POWER_POLICIES
from baseband.scenario.parts import policy_of
from baseband.scenario.schema import Scenario
from baseband.study.grid import snr_values


def snr_for_ebn0(scenario: Scenario, ebn0_db: float) -> float:
    """The SNR that gives this Eb/N0, if the scenario always sends the same bits in a vector."""
    policy = policy_of(scenario)
    power = policy.power
    # Count the streams that each user is sent
    streams = np.ones(policy.pattern.shape[1], dtype=int)
    nulled = np.zeros_like(policy.expected_nulls)
    if policy.streams == "independent":
        nulled = policy.expected_nulls
        streams = (policy.pattern * ~nulled).sum(axis=0)
    if power.powers is not None:
        streams = np.minimum(streams, ((power.powers(policy) > 0) & ~nulled).sum(axis=0))

    chooses_users = power.powers is None and not power.searches and power in POWER_POLICIES.values()
    users_differ = len(set(zip(policy.bits_per_symbol, policy.code_rates, strict=True))) > 1
    streams_move = policy.users_move and len(set(streams)) > 1
    if chooses_users or (users_differ and streams_move):
        raise InputError(
            "--ebn0 needs the same bits in every symbol vector, and here they depend on the "
            "channel; use --snr"
        )
    bits, rates = np.repeat(policy.bits_per_symbol, streams), np.repeat(policy.code_rates, streams)
    snr_db = round(float(ebn0_to_snr_db(ebn0_db, bits, rates)), 6)
    return snr_values(snr_db, "--ebn0, as an SNR,")[0]
