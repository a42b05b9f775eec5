"""A study of a link against SNR: at symbol level, on the emulator, or on radios."""

from abc import abstractmethod
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, Literal, TypeVar

import numpy as np

from baseband.errors import InputError
from baseband.link.bench import Bench
from baseband.link.gain_stepper import GainStepper, Measurement
from baseband.notices import notice
from baseband.scenario.key_use import KeyUse, channel_moves
from baseband.scenario.schema import Scenario, with_values
from baseband.study.checkpoint import EARLY_RELEASES, Checkpoint
from baseband.study.engine import Point, ResultT, Study, TallyT, Workers
from baseband.study.grid import GridCell
from hw.backend import Backend, SetsTxGain
from hw.channels.models import spread_order
from hw.fields import Plugin

Level = Literal["symbol", "waveform"]

SNR_IS_SWEPT = KeyUse(["channel.snr_db"], "on a sweep; give the SNRs with --snr")

_MIXED_BACKENDS = "--grid mixes backends of different kinds; run one sweep for each"
_STILL_CHANNEL = (
    "these results are for a channel without Doppler: the release that began them ignored "
    "channel.doppler_hz here, so the rest was counted in the same way; give --overwrite to "
    "count again with Doppler"
)


@dataclass(frozen=True)
class Route:
    """What carries a study's symbols, and so how its SNR is set.

    Attributes:
        bench: ``None`` at symbol level.
        steps_gain: The SNR is reached by moving the TX gain of one open backend. Otherwise each
            step is given its ``channel.snr_db``, and steps can be shared among workers.
        backend: The backend's description, if that is known before the study runs.
    """

    bench: Bench | None = None
    steps_gain: bool = False
    backend: dict[str, Any] | None = None

    @property
    def level(self) -> Level:
        return "symbol" if self.bench is None else "waveform"

    @property
    def follows_model(self) -> bool:
        """Whether the channel and the noise are known to be the scenario's."""
        return self.bench is None or self.bench.emulator


def bench_for(scenarios: Sequence[Scenario], level: str | None, virtual: bool) -> Bench | None:
    """The bench of these scenarios, or ``None`` at symbol level (the emulator's default)."""
    first, *others = (Bench.of(scenario, virtual) for scenario in scenarios)
    name = None if level is None else level.strip().lower()
    if name not in (None, "symbol", "waveform"):
        raise InputError(f"--level is {level!r}; use symbol or waveform")
    if name == "symbol" and virtual:
        raise InputError("--virtual needs frames to send; leave out --level symbol")
    if name == "symbol":
        return None
    if any(other != first for other in others):
        raise InputError(_MIXED_BACKENDS)
    return None if name is None and first.emulator else first


def waveform_key_uses(bench: Bench, scenario: Scenario) -> Iterator[KeyUse]:
    """The keys used on a bench. The virtual lab uses ``channel.snr_db`` for its highest gain."""
    yield from bench.key_uses(scenario)
    if not bench.virtual:
        yield SNR_IS_SWEPT


def route_of(scenarios: Sequence[Scenario], bench: Bench | None) -> Route:
    """The route of these scenarios. A plug-in backend is opened, to ask what it can do."""
    if bench is None:
        return Route()
    one_of_each = {scenario.radio.backend: scenario for scenario in scenarios}
    first, *others = (_waveform_route(scenario, bench) for scenario in one_of_each.values())
    if any(route != first for route in others):
        raise InputError(_MIXED_BACKENDS)
    return first


def _waveform_route(scenario: Scenario, bench: Bench) -> Route:
    name = scenario.radio.backend
    if bench.emulator:
        return Route(bench, backend={"name": "emulator", "emulated": True})
    if not isinstance(name, Plugin):
        return Route(bench, steps_gain=True)
    with bench.open(scenario) as backend:
        if isinstance(backend, SetsTxGain):
            return Route(bench, steps_gain=True)
        if bench.virtual:
            raise InputError(
                f"radio.backend = {name} has no set_tx_gain, by which a sweep on the virtual lab "
                "reaches each SNR; add one, or leave out --virtual"
            )
        return Route(bench, backend=backend.describe())


class LinkPoint(Point[TallyT]):
    """One SNR of one cell of the grid.

    On radios, each step is called with the open backend as ``radios``, and the tally's
    ``tx_gain_db`` keeps the gain that the point is measured at.

    Attributes:
        snr_db: On radios, ``None`` leaves the gain at ``radio.tx_gain_db``.
    """

    cell: GridCell
    snr_db: float | None

    @abstractmethod
    def measure_snr(self, radios: Backend, blocks: range) -> Measurement:
        """The SNR at the present gain, from some blocks that are not counted."""

    def hold_still(self) -> None:
        """Count the remaining steps on a channel without Doppler."""
        self.cell = replace(self.cell, scenario=without_doppler(self.cell.scenario))


LinkPointT = TypeVar("LinkPointT", bound=LinkPoint[Any])


class LinkStudy(Study[LinkPointT, ResultT]):
    """A study whose steps run on workers, or one after another on radios."""

    route: Route

    def restore(self, saved: Checkpoint) -> None:
        super().restore(saved)
        if saved.begun_by != EARLY_RELEASES:
            return
        # Those releases had Doppler only on the waveform, and only in the multipath model.
        for point in self.points:
            scenario, bench = point.cell.scenario, self.route.bench
            had_doppler = bench is not None and scenario.channel.model == "multipath"
            emulated = bench is None or bench.emulator or bench.virtual
            if emulated and channel_moves(scenario) and not had_doppler:
                point.hold_still()
                self.resume_warnings.append(notice("begun-without-doppler", _STILL_CHANNEL))

    def outcomes(self, workers: Workers) -> Generator[tuple[LinkPointT, Any], None, None]:
        described = self.route.backend
        if self.route.steps_gain:
            if workers.scheduler is not None or workers.count not in (None, 1):
                raise InputError(
                    "radios serve one frame at a time; leave out --workers and --scheduler"
                )
            return self._on_radios()
        if described and not described.get("emulated") and workers == Workers():
            workers = Workers(1)  # it may be a radio, which cannot be opened twice
        return super().outcomes(workers)

    def _on_radios(self) -> Generator[tuple[LinkPointT, Any], None, None]:
        """Run one point after another. In each cell, start with the highest SNR."""
        assert self.route.bench is not None
        unfinished = [point for point in self.points if not point.finished]
        for cell, points in groupby(unfinished, key=lambda point: point.cell):
            with self.route.bench.open(cell.scenario) as radios:
                assert isinstance(radios, SetsTxGain)
                self.backend = radios.describe()
                stepper = GainStepper(cell.scenario, radios)
                for point in reversed(list(points)):
                    gain_db = point.tally.tx_gain_db
                    if gain_db is None:
                        gain_db = stepper.gain_for(point.snr_db, partial(point.measure_snr, radios))
                    point.tally.tx_gain_db = stepper.set(gain_db)
                    while not point.finished:
                        for step in point.next_steps():
                            yield point, step(radios=radios)


def without_doppler(scenario: Scenario) -> Scenario:
    """The scenario with ``channel.doppler_hz = 0``."""
    return with_values(scenario, {"channel.doppler_hz": 0.0})


def reseeded(scenario: Scenario, entropy: Sequence[int]) -> Scenario:
    """The scenario with a new seed, and so with a new channel, noise, payload and frame tag."""
    seed = np.random.default_rng(entropy).integers(2**63)
    return scenario.model_copy(update={"seed": int(seed)})


@contextmanager
def backend_for_block(
    scenario: Scenario, block: int, snapshots: int | None, radios: Backend | None
) -> Iterator[Backend]:
    """The open ``radios``, or else a new backend that is about to take this block's channel.

    Args:
        snapshots: How many channels the scenario's file has, if it has several.
    """
    if radios is not None:
        yield radios
        return
    with Bench.of(scenario).open(scenario) as backend:
        for _ in range(spread_order(np.array([block]), snapshots or 1)[0]):
            backend.next_block()
        yield backend
