"""``--method importance``: the symbol level, with the effort spent on the rare errors."""

from collections.abc import Collection
from math import ceil

import numpy as np

from baseband.errors import InputError, RunError
from baseband.experiments.ber.counters import BlockCounter
from baseband.kernels.random_link import FastNormals
from baseband.link.symbol_level.trials import TrialLink
from baseband.notices import Notice, notice
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.plugins import loaded_plugins
from baseband.scenario.schema import Scenario, default_of
from baseband.study.error_counts import PointCounts
from baseband.study.grid import point_entropy
from baseband.study.split_counts import SplitCounts
from baseband.study.splitting import CHAIN_LENGTH, descend
from hw.fields import Plugin

# These set which populations share a pilot and a generator, so a change alters seeded results.
_CHAINS, _CHAINS_OF_A_SEARCH = 64, 16
_RUN_POPULATIONS = 8
_RUN_NUMBERS = 2**24
_STREAM = 18


def importance_obstacle(scenario: Scenario, level: str) -> str | None:
    """Why the method cannot serve this scenario, with a remedy, or ``None`` if it can."""
    if level != "symbol":
        return "works at symbol level, with no frames or radios; give --level symbol"
    if scenario.link.code != "none":
        return 'follows single symbols, not codewords; set link.code = "none"'
    model = model_of(scenario)
    if model.period and model.fading:
        return (
            "moves in small steps from one channel to the next, and a file has none between its "
            "snapshots; choose another channel.model"
        )
    return None


def check_importance(scenario: Scenario, level: str) -> list[Notice]:
    """Refuse what the method cannot do, and return its own warnings."""
    if obstacle := importance_obstacle(scenario, level):
        raise InputError(f"--method importance {obstacle}, or use --method counting")
    try:
        TrialLink(scenario)
    except RunError as error:  # a refusal from inside a plug-in is no fault of the plug-in
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise
    warnings = []
    if scenario.channel.block != default_of("channel.block"):
        warnings.append(
            notice(
                "block-unused",
                "channel.block has no effect with --method importance, where each vector has a "
                "channel of its own; the mean BER is the same for every block length",
            )
        )
    if isinstance(scenario.channel.model, Plugin):
        warnings.append(
            notice(
                "importance-misses-jumps",
                "--method importance finds the fades that channel.model reaches gradually; a "
                "state that it jumps to in fewer than 1 in 10,000 draws, such as a blockage, can "
                "be missed",
            )
        )
    if policy_of(scenario).power.searches:
        warnings.append(
            notice(
                "importance-slow",
                "this power policy searches for a design on every channel that --method "
                "importance tries, which takes minutes to hours for each point",
            )
        )
    return warnings


class ImportanceCounter(BlockCounter):
    """At symbol level. A block is one population for each user.

    Its vectors are the plain trials that it starts from.

    Args:
        settled: Users who need no more populations.
    """

    fading = True

    def __init__(self, scenario: Scenario, settled: Collection[int] = ()) -> None:
        self._scenario, self._settled = scenario, settled
        self._link = TrialLink(scenario)
        self._chains = _CHAINS_OF_A_SEARCH if self._link.link.policy.power.searches else _CHAINS
        self.block_vectors = self._chains * CHAIN_LENGTH
        fitting = _RUN_NUMBERS // (self.block_vectors * sum(self._link.numbers))
        self.run_blocks = min(max(fitting, 1), _RUN_POPULATIONS)

    def count(self, first: int, vectors: int) -> PointCounts:
        """Run ``vectors``, rounded up to whole populations, from block ``first`` on."""
        if first == 0 and loaded_plugins(self._scenario):
            self._check_plugins()
        sums = PointCounts.empty(self._scenario.array.users)
        sums.blocks = ceil(vectors / self.block_vectors)
        sums.vectors = sums.blocks * self.block_vectors
        for index, user in enumerate(sums.users):
            if index in self._settled:
                continue
            user.split = SplitCounts(vectors=sums.vectors)
            for start, count in self.runs(first, sums.blocks):
                rng = FastNormals([*point_entropy(self._scenario), start, index, _STREAM])
                found = descend(self._link, index, count, self._chains, rng)
                user.counts.add(found.plain_errors, found.plain_bits)
                user.split.errors.add(found.errors)
                user.split.ceilings.add(found.ceilings)
        return sums

    def _check_plugins(self) -> None:
        """A batch of trials is far from typical, so a plug-in must treat each trial by itself."""
        for user in range(self._scenario.array.users):
            if fault := self._link.dependence(np.random.default_rng(user), user):
                raise InputError(
                    f"--method importance needs parts that treat each {fault} by itself and the "
                    f"same way each time, and with these plug-ins a {fault} gave another result "
                    "when it came alone; use --method counting"
                )
