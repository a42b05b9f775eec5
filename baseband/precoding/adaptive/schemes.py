"""The table of adaptive schemes. Each proposes plans, and its caller takes the best plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from baseband.arrays import Mask, Real, evenly_spread, squared
from baseband.precoding.adaptive.band import band_plans
from baseband.precoding.adaptive.optimiser import Downlink, optimise
from baseband.precoding.adaptive.pilots import with_fewest_beams
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.adaptive.search import best_designs
from baseband.precoding.clusters import block_diagonal_plan, cluster_channels, group_members
from baseband.precoding.plan import (
    TransmitPlan,
    cancelled_streams,
    precoder_of,
    silent_plan,
    with_streams,
)
from baseband.precoding.policy import Policy
from baseband.precoding.transmitter import plan_transmission

OFF = "off"
# A stream that several users must decode has several chances to fail.
CANCELLING_RISK = 0.98
_CANCELLING_CARRIERS = 8
# In a large pattern, only the cancellations whose streams arrive strongest are tried.
_MOST_CANCELLATIONS = 256


@dataclass(frozen=True)
class Scheme:
    """A way to decide who is sent what.

    Attributes:
        for_one_cluster: As ``propose``, for an array that is one cluster.
        patterned: The scheme uses the scenario's ``[pattern]``, which it is given as its policy.
    """

    name: str
    for_one_cluster: Callable[[Objective, Policy], list[TransmitPlan]]
    patterned: bool = False

    def propose(self, objective: Objective, policy: Policy) -> list[TransmitPlan]:
        """Plans, each for a batch of one and at unit power.

        Their modulations and code rates are left out, unless the scheme chooses them.
        Several clusters propose one plan, made of each cluster's best plan. For one cluster,
        a scheme without a pattern may be given ``None`` as its policy.
        """
        if policy is None or policy.clusters == 1:
            return self.for_one_cluster(objective, policy)
        clusters, curve = policy.clusters, objective.curve
        members = group_members(objective.channels[None], clusters, policy.grouping)
        # All clusters share one frame, so a beam's pilots take air time from each of them.
        most_streams = max(curve.most_streams // clusters, 1)
        curve = replace(curve, pilot_cost=curve.pilot_cost * clusters, most_streams=most_streams)
        objective = replace(objective, curve=curve)
        plans = []
        for cluster, channels in enumerate(cluster_channels(objective.channels[None], members)):
            users = members[cluster, 0]
            errors, weights = objective.errors[users] / clusters, objective.weights[users]
            own = replace(objective, channels=channels[0], errors=errors, weights=weights)
            plans.append(self._best_plan(own, policy.of_cluster(cluster, users)))
        whole = block_diagonal_plan(plans, members)
        sent = np.asarray(whole.weights.any(axis=(0, 1, 2)))
        if not sent.any():
            return []
        return [whole if sent.all() else with_streams(whole, sent)]

    def _best_plan(self, objective: Objective, policy: Policy) -> TransmitPlan:
        """One cluster's proposal with the highest weighted sum rate, minus the cost of pilots."""
        curve = objective.curve

        def weighted_sum(plan: TransmitPlan) -> float:
            rates = np.minimum(measured(plan, objective)[0], curve.most)
            total = objective.weights[plan.owners[0]] @ np.where(rates >= curve.least, rates, 0)
            if curve.gap > 1 and cancelled_streams(plan).any():  # ideal codes never fail
                total *= CANCELLING_RISK
            beams = with_fewest_beams(plan).beams.shape[3]
            return float(total * (1 - curve.pilot_cost * beams))

        plans = self.for_one_cluster(objective, policy) if objective.weights.any() else []
        plans = [plan for plan in plans if plan.weights.any()]
        if plans:
            return max(plans, key=weighted_sum)
        # This MCS is never used. Without one, the other clusters would lose theirs in the join.
        unused = np.ones((1, 1), int)
        silent = silent_plan(objective.channels.shape)
        return replace(silent, bits_per_symbol=unused, code_rates=unused.astype(float))


def measured(plan: TransmitPlan, objective: Objective) -> tuple[Real, Real]:
    """Each stream's rate on the objective's curve, and the SINRs ``[carriers, users, streams]``."""
    decoders = plan.decoders[0]
    downlink = Downlink(objective.channels, objective.errors, decoders, np.ones(len(decoders)))
    _, rates, sinrs = optimise(downlink, precoder_of(plan).mT, objective.curve, evaluations=0)
    return rates, sinrs


def pattern_plans(objective: Objective, policy: Policy) -> list[TransmitPlan]:
    """The policy's plan. A later user cancels a stream if that raises the weighted sum rate."""
    plan = plan_transmission(objective.channels[None], policy)
    if not plan.feasible[0]:
        return []
    owners = plan.owners[0]
    few = evenly_spread(len(objective.channels), _CANCELLING_CARRIERS)
    channels, precoder = objective.channels[few], precoder_of(plan).mT[few]
    weights = objective.weights[owners]

    def weighted_sum(decoders: Mask) -> float:
        downlink = Downlink(channels, objective.errors, decoders, weights)
        _, rates, _ = optimise(downlink, precoder, objective.curve, evaluations=0)
        return float(weights @ np.where(rates >= objective.curve.least, rates, 0))

    cancellations = [
        (user, stream)
        for user in np.unique(owners)
        for stream, owner in enumerate(owners)
        if user != owner and user in owners[stream:]
    ]
    if len(cancellations) > _MOST_CANCELLATIONS:
        arriving = squared(channels @ precoder.mT[:, None]).sum(axis=(0, 2))
        cancellations.sort(key=lambda pair: -arriving[pair])
        cancellations = sorted(cancellations[:_MOST_CANCELLATIONS])
    # Switch one cancellation at a time. One alone may gain nothing, so then switch each on
    # together with the same user's cancellations of all earlier streams.
    decoders = plan.decoders[0]
    best = weighted_sum(decoders)
    found = {}
    for with_earlier in (False, True):
        before = -1.0
        while best > before:
            before = best
            for user, stream in cancellations:
                tried = decoders.copy()
                tried[stream, user] = not tried[stream, user]
                if with_earlier and tried[stream, user]:
                    tried[:stream, user] = True
                value = weighted_sum(tried)
                if value > best * (1 + 1e-9):
                    best, decoders = value, tried
        found[decoders.tobytes()] = decoders[None]
    # Both are proposed, since the link drops a stream that carries nothing and reuses its power.
    return [
        TransmitPlan(plan.beams, plan.weights, plan.owners, each, scale=plan.scale)
        for each in found.values()
    ]


def _searched(name: str) -> Scheme:
    """The search of one family. It also proposes the optima of the families that it contains."""
    choose = partial(best_designs, name=name)
    return Scheme(name, lambda objective, policy: band_plans(objective, choose))


SCHEMES = {"pattern": Scheme("pattern", pattern_plans, patterned=True)} | {
    name: _searched(name) for name in ("tdma", "sdma", "noma", "rsma", "pdma", "mimo-noma", "hrs")
}
