"""From channels to a ``TransmitPlan``, for the link, the sweeps and every study."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from baseband.arrays import Complex, Integer
from baseband.precoding.allocation import ROUNDING, InfeasibleError
from baseband.precoding.beamformers import UNSTEERED
from baseband.precoding.clusters import block_diagonal_plan, cluster_channels, group_members
from baseband.precoding.fixed_ratio import FIXED_RATIO
from baseband.precoding.min_ber.design import MIN_BER
from baseband.precoding.plan import TransmitPlan, joined_plans
from baseband.precoding.policy import Policy
from baseband.precoding.shares import SHARES
from baseband.precoding.sum_rate import SUM_RATE

POWER_POLICIES = {power.name: power for power in (FIXED_RATIO, SHARES, SUM_RATE, MIN_BER)}

_MAX_RAISE_DB = 100


def plan_transmission(channels: Complex, policy: Policy) -> TransmitPlan:
    """Order the users, steer the beams and share out the power, for each of a batch of channels.

    Args:
        channels: ``[batch, carriers, users, rx, tx]``, each user's divided by the standard
            deviation of its noise at unit radiated power. A flat channel has one carrier.
    """
    if policy.clusters == 1:
        return policy.power.plan(policy.steer(channels), policy)
    members = group_members(channels, policy.clusters, policy.grouping)
    parts = enumerate(cluster_channels(channels, members))
    plans = [_cluster_plan(own, policy, cluster, members[cluster]) for cluster, own in parts]
    return block_diagonal_plan(plans, members)


def _cluster_plan(channels: Complex, policy: Policy, cluster: int, users: Integer) -> TransmitPlan:
    """One cluster's plan. Its ``[batch, members]`` users may differ from channel to channel."""
    bits_per_symbol = np.take(policy.bits_per_symbol, users)
    if policy.power.searches and (bits_per_symbol != bits_per_symbol[0]).any():
        # A search designs for the modulations, which a policy holds for its whole batch.
        draws = zip(channels[:, None], users[:, None], strict=True)
        return joined_plans([_cluster_plan(one, policy, cluster, group) for one, group in draws])
    plan = plan_transmission(channels, policy.of_cluster(cluster, users[0]))
    owners = np.take_along_axis(users, plan.owners, axis=1)
    return replace(
        plan,
        bits_per_symbol=np.take(policy.bits_per_symbol, owners),
        code_rates=np.take(policy.code_rates, owners),
    )


def feasible_plan(channels: Complex, policy: Policy) -> TransmitPlan:
    """As ``plan_transmission``, but raise ``InfeasibleError`` if any channel would send nothing."""
    plan = plan_transmission(channels, policy)
    failed = ~plan.feasible
    if not failed.any():
        return plan
    where = f"on {failed.sum()} of {len(failed)} channels" if len(failed) > 1 else "on this channel"
    raise infeasible_error(policy, where, sufficient_raise_db(channels[failed], policy))


def open_loop_plan(policy: Policy, carriers: int, tx_ports: int) -> TransmitPlan:
    """The plan of fixed powers without a channel. A cluster's port ``n`` sends its beam ``n``."""
    dummy = np.ones((1, carriers, policy.pattern.shape[1], 1, tx_ports), np.complex128)
    return plan_transmission(dummy, replace(policy, beamformer=UNSTEERED, grouping="listed"))


def sufficient_raise_db(failed: Complex, policy: Policy) -> float:
    """The rise in power, to 0.1 dB, that makes all ``failed`` channels feasible, or infinity.

    It has to be searched for, because ``h`` and ε both move with the power.
    """

    def suffices(raise_db: float) -> bool:
        factor = 10 ** (raise_db / 10)
        louder = policy
        if policy.literal_power is not None:
            louder = replace(policy, literal_power=policy.literal_power * factor)
        return bool(plan_transmission(failed * np.sqrt(factor), louder).feasible.all())

    raises = [tenths / 10 for tenths in range(10 * _MAX_RAISE_DB + 1)]
    first = bisect_left(raises, True, key=suffices)
    return raises[first] if first < len(raises) else np.inf


def infeasible_error(policy: Policy, where: str, raise_db: float) -> InfeasibleError:
    """The error for drops, named by ``where``, that need ``raise_db`` more power."""
    beams = len(policy.pattern) // policy.clusters
    if policy.epsilon * beams > 1 + ROUNDING:
        remedy = f"pattern.epsilon = {100 // beams / 100:g}"
        if policy.min_rate:  # the largest ε leaves no power for C3
            remedy += " and pattern.min_rate = 0"
        return InfeasibleError(
            f"problem (13) is infeasible {where}: C1 gives each of {beams} selected users "
            f"pattern.epsilon = {policy.epsilon:g} of the power, which is more than C2 allows. No "
            f"power would do, since ε is a share of it; lower pattern.epsilon to 1/{beams} or "
            f"less, as in {remedy}",
            "C1",
        )
    if raise_db < np.inf:
        remedy = f"{raise_db:.1f} dB more power (channel.snr_db, or a radio's TX gain) would do; or"
    else:
        remedy = f"Not even {_MAX_RAISE_DB} dB more power would do;"
    return InfeasibleError(
        f"problem (13) is infeasible {where}: C3 (pattern.min_rate = {policy.min_rate:g}) needs "
        f"more power than C2 allows. {remedy} lower pattern.min_rate",
        "C3",
        10 ** (raise_db / 10),
    )
