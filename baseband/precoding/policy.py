"""What the transmitter is asked to do, and the steps that all power policies share."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Complex, Integer, Mask, Real
from baseband.detection.detector import Detector
from baseband.notices import Notice
from baseband.precoding.beamformers import Beamformer, unit_beams
from baseband.precoding.pattern import nulled_entries, selected_users, stream_weights
from baseband.precoding.plan import TransmitPlan, unit_scale
from baseband.precoding.steering import Steering, column_users, useful_entries


@dataclass(frozen=True)
class PowerPolicy:
    """A way to choose ``M``.

    Attributes:
        keys: The keys of ``[pattern]`` that it reads, in addition to those that all policies read.
        check: Refuses a policy that it cannot serve on a link, and returns warnings.
        powers: The powers, ``[beams, columns]``, if they do not depend on the channel.
        searches: The policy searches for a design on each channel, for the link's detector and
            modulations. Such a search is slow, and can also choose the order of the users.
    """

    name: str
    plan: Callable[[Steering, "Policy"], TransmitPlan]
    keys: tuple[str, ...] = ()
    check: Callable[["Policy"], list[Notice]] = lambda policy: []
    powers: Callable[["Policy"], Real] | None = None
    searches: bool = False


@dataclass(frozen=True)
class Policy:
    """The ``[pattern]`` choices of a scenario, with the receivers' modulations and detector.

    Attributes:
        pattern: ``B``, ``[beams, columns]``. With several ``clusters`` it is block diagonal.
        bits_per_symbol: For each user.
        code_rates: For each user; 1 where there is no code.
        any_entry: Whether ``sum-rate`` may give power to entries outside the pattern.
        subbands: How many designs ``min-ber`` makes across the band.
        shares: For ``shares``, ``[columns]`` or ``[beams, columns]``.
        literal_power: For the paper's literal reading, its ``P_sum`` over the noise. Beams are
            then not normalised, so ``M`` has that power whatever is radiated; the unit of
            equation (8) is the noise; and every stream is sent, in column order.
        clusters: With ``grouping``, as in ``[array]``. The other attributes are the whole array's.
        cluster: Which cluster's policy this is, if it comes from ``of_cluster``.
    """

    pattern: Integer
    bits_per_symbol: tuple[int, ...]
    code_rates: tuple[float, ...]
    beamformer: Beamformer
    power: PowerPolicy
    detector: Detector
    order: str
    streams: str
    mu: float
    min_rate: float
    epsilon: float
    any_entry: bool
    subbands: int
    shares: Real | None = None
    literal_power: float | None = None
    clusters: int = 1
    grouping: str = "listed"
    cluster: int = 0

    @property
    def users_move(self) -> bool:
        """Whether the channel decides which user is in which column."""
        return self.order != "listed" or (self.clusters > 1 and self.grouping != "listed")

    @property
    def expected_nulls(self) -> Mask:
        """``[beams, columns]``, the nulls that are known before any channel is."""
        if self.beamformer.nulls:
            return nulled_entries(self.pattern, self.clusters)
        return np.zeros(self.pattern.shape, dtype=bool)

    @property
    def most_users_on_a_beam(self) -> int:
        return int(self.pattern.sum(axis=1).max())

    def of_cluster(self, cluster: int, users: Collection[int]) -> "Policy":
        """The policy of one cluster that serves these users, with its power counted as 1."""
        size = np.array(self.pattern.shape) // self.clusters
        block = tuple(slice(cluster * each, (cluster + 1) * each) for each in size)
        shares = self.shares
        if shares is not None:
            shares = shares[block[-shares.ndim :]] * self.clusters
        return replace(
            self,
            pattern=self.pattern[block],
            bits_per_symbol=tuple(self.bits_per_symbol[user] for user in users),
            code_rates=tuple(self.code_rates[user] for user in users),
            shares=shares,
            literal_power=self.literal_power and self.literal_power / self.clusters,
            clusters=1,
            cluster=cluster,
        )

    def steer(self, channels: Complex) -> Steering:
        """One cluster's usual order and selection, for ``[batch, carriers, users, rx, tx]``."""
        selected = np.tile(selected_users(self.pattern), (len(channels), 1))
        return Steering(channels, column_users(channels, self.order), selected, self._form)

    def plan(
        self, beams: Complex, selected: Integer, weights: Complex, owners: Integer
    ) -> TransmitPlan:
        """The plan at unit power in which each stream has its owner's modulation and code."""
        return TransmitPlan(
            beams=beams,
            weights=weights,
            scale=unit_scale(beams, weights, radiated=self.literal_power is None),
            owners=owners,
            bits_per_symbol=np.array(self.bits_per_symbol)[owners],
            code_rates=np.array(self.code_rates)[owners],
            decoders=owners[..., None] == np.arange(self.pattern.shape[1]),
            selected=selected,
            feasible=np.ones(len(beams), dtype=bool),
        )

    def _form(self, selected: Complex) -> Complex:
        beams = self.beamformer.form(selected)
        # The channels hold a factor √P_sum, which the paper's inverse of G does not.
        return unit_beams(beams) if self.literal_power is None else beams * self.literal_power**0.5


def amplitude_plan(steering: Steering, policy: Policy, amplitudes: ArrayLike) -> TransmitPlan:
    """The plan for ``[beams, columns]`` or ``[batch, beams, columns]`` amplitudes, of any scale.

    An independent stream is not sent if its beam has a null at its user.
    """
    each = np.broadcast_to(amplitudes, (len(steering.users), *policy.pattern.shape))
    entries = policy.pattern | each.any(axis=0)
    if policy.streams == "independent" and policy.literal_power is None:
        each = np.where(useful_entries(each != 0, steering.reached), each, 0)
    weights, columns = stream_weights(each[:, None], entries, policy.streams)
    return policy.plan(steering.beams, steering.selected, weights, steering.users[:, columns])


def amplitude_policy(name: str, function: Callable[[Complex, Integer], Complex]) -> PowerPolicy:
    """A power policy from a function of ``G F``, by column, and the pattern."""

    def plan(steering: Steering, policy: Policy) -> TransmitPlan:
        return amplitude_plan(steering, policy, function(steering.effective, policy.pattern))

    return PowerPolicy(name, plan)
