"""What an adaptive link maximises: ``adaptive.goal`` as each user's weight at one sounding."""

from collections.abc import Sequence

import numpy as np

from baseband.arrays import Mask, Real
from baseband.precoding.adaptive.fairness import fair_weights
from baseband.scenario.schema import Scenario, user_weights


def goal_weights(
    scenario: Scenario,
    bits: Sequence[int],
    soundings: int,
    waiting: Mask,
    fairness: float,
    priorities: Real,
) -> Real:
    """Each user's weight in the weighted sum rate.

    Args:
        bits: The data that each user has acknowledged in the ``soundings`` so far.
        waiting: Who has data to receive. The others get a weight of 0.
        fairness: The exponent of ``fair_weights``, and ``priorities`` each user's factor on them.
    """
    if scenario.adaptive.goal == "sum":
        return user_weights(scenario) * waiting
    weights = np.zeros(len(bits))
    weights[waiting] = fair_weights(np.array(bits, float)[waiting], soundings, fairness)
    return weights * priorities
