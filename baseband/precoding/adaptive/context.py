"""A scheme of the user's own."""

from collections.abc import Callable
from dataclasses import replace

from baseband.arrays import Complex, Real
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.adaptive.schemes import Scheme
from baseband.precoding.beamformers import unit_beams
from baseband.precoding.plan import TransmitPlan, at_unit_power
from baseband.precoding.policy import Policy


def function_scheme(name: str, function: Callable[[Complex, Real], TransmitPlan]) -> Scheme:
    """A scheme from a function of ``G`` and the weights, whose ``F`` and ``M`` are then scaled."""

    def propose(objective: Objective, policy: Policy) -> list[TransmitPlan]:
        plan = function(objective.channels[None], objective.weights)
        return [at_unit_power(replace(plan, beams=unit_beams(plan.beams)))]

    return Scheme(name, propose)
