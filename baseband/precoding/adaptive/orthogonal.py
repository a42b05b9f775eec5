"""OMA with a scheduler: one user on each of a pattern's beams, chosen anew at each sounding."""

from dataclasses import replace

import numpy as np

from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.adaptive.schemes import Scheme, measured
from baseband.precoding.fixed_ratio import FIXED_RATIO
from baseband.precoding.plan import TransmitPlan
from baseband.precoding.policy import Policy
from baseband.precoding.transmitter import plan_transmission


def _greedy_plans(objective: Objective, policy: Policy) -> list[TransmitPlan]:
    """The best plan found for one user, for two, and so on. Each adds a user to the last plan."""
    if policy.shares is not None or policy.power.searches:  # those are for users who share a beam
        policy = replace(policy, power=FIXED_RATIO)
    users = np.arange(len(objective.weights))
    chosen: list[int] = []
    plans = []
    for size in range(1, len(policy.pattern) + 1):
        groups = np.array([[*chosen, user] for user in users if user not in chosen])
        oma = replace(policy, pattern=np.eye(size, dtype=int), order="listed", any_entry=False)
        batch = plan_transmission(objective.channels[:, groups].swapaxes(0, 1), oma)
        options = []
        for n in np.flatnonzero(batch.feasible):
            owners = groups[n, batch.owners[n]][None]
            decoders = owners[..., None] == users
            plan = TransmitPlan(
                batch.beams[[n]], batch.weights[[n]], owners, decoders, scale=batch.scale[[n]]
            )
            rates, _ = measured(plan, objective)
            options.append((objective.weights[owners[0]] @ rates, groups[n].tolist(), plan))
        if not options:
            break
        _, chosen, plan = max(options, key=lambda option: option[0])
        plans.append(plan)
    return plans


SCHEDULED_OMA = Scheme("oma", _greedy_plans, patterned=True)
