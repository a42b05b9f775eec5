"""``--method importance``: the symbol level, with the effort spent on the rare errors."""

from collections.abc import Iterator

import numpy as np

from baseband.errors import InputError, RunError
from baseband.experiments.ber.counters import BlockCounter, BlockRun
from baseband.kernels.random_link import FastNormals
from baseband.link.symbol_level.trials import TrialLink
from baseband.notices import Notice, notice
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.plugins import loaded_plugins
from baseband.scenario.schema import Scenario
from baseband.study.error_counts import PointCounts
from baseband.study.grid import point_entropy
from baseband.study.splitting import CHAIN_LENGTH, Splitting
from hw.fields import Plugin

# These set which populations share a pilot and a generator, so a change alters seeded results.
_CHAINS, _CHAINS_OF_A_SEARCH = 64, 16
_RUN_POPULATIONS = 8
_RUN_NUMBERS = 2**24
_STREAM = 18


def importance_obstacle(scenario: Scenario, level: str) -> str | None:
    """Why the method cannot run this scenario, with a remedy, or ``None`` if it can."""
    if level != "symbol":
        return "works only at symbol level; give --level symbol"
    if scenario.link.code != "none":
        return 'follows single symbols, not codewords; set link.code = "none"'
    model = model_of(scenario)
    if model.period and model.fading:
        return (
            "changes the channel in small steps, and a file has no channels between its "
            "snapshots; choose another channel.model"
        )
    return None


def importance_warnings(scenario: Scenario) -> Iterator[Notice]:
    """The method's limits for this scenario."""
    if isinstance(scenario.channel.model, Plugin):
        yield notice(
            "importance-misses-jumps",
            "--method importance finds the fades that channel.model reaches gradually; it can miss "
            "a sudden state, such as a blockage, that is rarer than 1 in 10,000 draws",
        )
    if policy_of(scenario).power.searches:
        yield notice(
            "importance-slow",
            "this power policy searches for a design on every channel that --method importance "
            "tries, which takes minutes to hours for each point",
        )


class ImportanceCounter(BlockCounter):
    """A block is one population for each user. Its vectors are the plain trials at its start."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        try:
            self._link = TrialLink(scenario)
        except RunError as error:  # our own refusal, raised inside a plug-in, is not its fault
            if isinstance(error.__cause__, InputError):
                raise error.__cause__ from None
            raise
        self._chains = _CHAINS_OF_A_SEARCH if policy_of(scenario).power.searches else _CHAINS
        self.block_vectors = self.unit_vectors = self._chains * CHAIN_LENGTH
        fitting = _RUN_NUMBERS // (self.block_vectors * sum(self._link.numbers))
        self.run_blocks = min(max(fitting, 1), _RUN_POPULATIONS)

    def _add_run(self, sums: PointCounts, run: BlockRun) -> None:
        for index, user in enumerate(sums.users):
            if run.first == 0 and loaded_plugins(self.scenario):
                self._check_plugins(index)
            if index not in run.settled:
                rng = FastNormals([*point_entropy(self.scenario), run.first, index, _STREAM])
                user.merge(Splitting(self._link, index, self._chains, rng).descend(run.blocks))

    def _check_plugins(self, user: int) -> None:
        """A batch of trials is far from typical, so a plug-in must treat each trial by itself."""
        if part := self._link.dependence(np.random.default_rng(user), user):
            raise InputError(
                f"--method importance needs plug-ins that treat each {part} by itself, and the "
                f"same way each time; here a {part} gave one result in a batch and another "
                "alone. Use --method counting"
            )
