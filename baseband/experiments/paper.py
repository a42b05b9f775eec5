"""The paper's three figures, and three more, each under three readings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Literal

import numpy as np

from baseband.arrays import Complex
from baseband.errors import InputError
from baseband.experiments.rate.drop_rates import plan_rates, time_shared
from baseband.experiments.rate.drops import (
    DEFAULT_DROPS,
    MeanRates,
    channel_batches,
    mean_rates,
    sum_figures,
)
from baseband.experiments.results import Result, Row
from baseband.precoding.steering import Steering
from baseband.precoding.transmitter import POWER_POLICIES, plan_transmission
from baseband.records import Record
from baseband.scenario.loading import Overrides, load_scenario
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.schema import KEYS, Scenario, value_of, with_values
from baseband.study import engine
from baseband.study.engine import Point, Step, Workers
from baseband.study.grid import check_count
from baseband.study.means import Means

Study = Literal["mu", "policy", "power", "min-rate", "same-users", "clusters"]
Reading = Literal["paper", "shared", "independent"]
Scheme = Literal["oma", "pnoma", "pdma"]
Power = Literal["fixed-ratio", "sum-rate"]

MAX_PAPER_DROPS = 100_000
_PAPER = {"pattern": {"normalize": False}, "channel": {"model": "cell", "snr_db": 10}}
_FREE_KEYS = (
    "seed", "array.tx_antennas", "array.rx_antennas", "pattern.mu", "pattern.epsilon",
    "channel.snr_db",
)  # fmt: skip
_READINGS: tuple[Reading, ...] = ("paper", "shared", "independent")
_POWERS: tuple[Power, ...] = ("fixed-ratio", "sum-rate")
_SCHEMES: tuple[tuple[Scheme, int], ...] = (
    ("oma", 3), ("pnoma", 6), ("pdma", 3), ("pdma", 4), ("pdma", 5), ("pdma", 6), ("pdma", 7),
)  # fmt: skip
_FLOOR_SCHEMES: tuple[tuple[Scheme, int], ...] = (
    ("oma", 3),
    ("pnoma", 6),
    ("pdma", 5),
    ("pdma", 7),
)
_MUS = tuple(2.0**exponent for exponent in range(-4, 7))
_POWERS_DB = (0.0, 5.0, 10.0, 15.0, 20.0, 25.0, 30.0)
_CROSS_GAINS_DB = (-60.0, -40.0, -30.0, -20.0, -10.0, 0.0)
_MIN_RATES = (0.0, 0.05, 0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0)


class PaperSetting(Record):
    """What one point is measured on.

    Attributes:
        study: The figure that the point belongs to.
        reading: ``"paper"`` has unnormalised beams and shared streams, and is drawn as equation
            (11). ``"shared"`` and ``"independent"`` radiate ``P_sum`` with those streams, and are
            drawn as the delivered rate.
        users: With ``"oma"``, more users than beams share time slots.
        snr_db: ``P_sum``.
        cross_gain_db: In the study of clusters, the gain from each half of an array of twice the
            antennas to the other half's users. ``beams``, ``users`` and ``snr_db`` are then totals.
        clusters: 2 if those halves plan apart, and 1 if they are one array.
    """

    study: Study
    reading: Reading
    scheme: Scheme
    beams: int
    users: int
    power: Power
    mu: float
    snr_db: float
    min_rate: float
    cross_gain_db: float | None = None
    clusters: int = 1


class PaperPoint(MeanRates, PaperSetting):
    """One point of one curve."""


class PaperResult(Result):
    """The outcome of ``paper_study``: all that its figures are drawn from."""

    kind: Literal["paper"] = "paper"
    drops: int
    points: list[PaperPoint]

    def rows(self) -> list[Row]:
        """One for each point of each study."""
        last = {"cross_gain_db", "clusters"}  # so that the other columns keep their places
        return [
            point.model_dump(exclude=last) | {"drops": self.drops} | point.model_dump(include=last)
            for point in self.points
        ]


@dataclass(frozen=True)
class _Array:
    """The settings that fix the channels and the beams, which many points have in common."""

    scheme: Scheme
    beams: int
    users: int
    normalize: bool
    cross_gain_db: float | None
    clusters: int


@dataclass(frozen=True)
class _Load:
    """The settings that fix the powers."""

    power: Power
    streams: str
    mu: float
    snr_db: float
    min_rate: float


@dataclass(frozen=True)
class _LoadMeans:
    """The figures of each load of one array."""

    loads: list[Means]

    def plus(self, later: _LoadMeans) -> _LoadMeans:
        return _LoadMeans([a.plus(b) for a, b in zip(self.loads, later.loads, strict=True)])


class _ArrayPoint(Point[_LoadMeans]):
    """All loads of one array, on the same drops."""

    def __init__(self, base: Scenario, array: _Array, loads: list[_Load], drops: int) -> None:
        self.array, self.loads, self.drops = array, loads, drops
        self.tally = _LoadMeans([Means()] * len(loads))
        self._scenario = _scenario(base, array)

    def progress(self) -> tuple[int, int]:
        work = self.array.users * len(self.loads)
        return work * self.tally.loads[0].drops, work * self.drops

    def next_steps(self) -> Iterator[Step]:
        first, resumed_at = 0, self.tally.loads[0].drops
        for channels in channel_batches(self._scenario, model_of(self._scenario), self.drops):
            if first >= resumed_at:
                yield partial(_measure, self._scenario, self.array, self.loads, channels)
            first += len(channels)


class PaperStudy(engine.Study[_ArrayPoint, PaperResult]):
    """The paper's figures, ready to be measured. The arguments are those of ``paper_study``."""

    kind = "paper"

    def __init__(self, drops: int, overrides: Overrides | None) -> None:
        check_count("drops", drops, MAX_PAPER_DROPS)
        base = _paper_scenario(overrides)
        self._settings = list(_settings(base))
        loads: dict[_Array, list[_Load]] = defaultdict(list)
        for array, load in dict.fromkeys(map(_split, self._settings)):
            loads[array].append(load)
        points = [_ArrayPoint(base, array, loads[array], int(drops)) for array in loads]
        super().__init__(base, points, [base], [self.kind, int(drops), len(points)])

    def result(self) -> PaperResult:
        means = {
            (point.array, load): mean_rates(tally, point.array.users)
            for point in self.points
            for load, tally in zip(point.loads, point.tally.loads, strict=True)
        }
        points = [PaperPoint(**dict(each), **means[_split(each)]) for each in self._settings]
        return PaperResult(**self.result_fields(), drops=self.points[0].drops, points=points)


def paper_study(
    drops: int = DEFAULT_DROPS,
    overrides: Overrides | None = None,
    *,
    progress: Callable[[int, int], None] | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
) -> PaperResult:
    """Measure every point of the figures in the paper's cell.

    Points with the same number of users see the same drops, which are those of ``rate_study``.

    Args:
        drops: Channels for each point.
        overrides: As for ``load_scenario``, for ``seed``, the antenna counts, ``pattern.mu``,
            ``pattern.epsilon`` and ``channel.snr_db``. A figure that sweeps a key ignores it.
        progress: Called with the work done and its total.
        workers: With ``scheduler`` and ``checkpoint``, as for ``rate_study``.
    """
    study = PaperStudy(drops, overrides)
    return study.complete(Workers(None if scheduler else workers, scheduler), checkpoint, progress)


def _paper_scenario(overrides: Overrides | None) -> Scenario:
    """The paper's cell with the overrides, if the figures can take them."""
    paper, changed = load_scenario(_PAPER), load_scenario(_PAPER, overrides)
    for key in KEYS:
        if value_of(changed, key) != value_of(paper, key) and key not in _FREE_KEYS:
            raise InputError(
                f"{key} cannot be set for the paper's figures, which take only "
                f"{', '.join(_FREE_KEYS)}; use `pdma rate` for other scenarios"
            )
    array = changed.array
    if array.tx_antennas < 4 * array.rx_antennas:
        raise InputError(
            f"the paper's figures use up to 4 beams, which need 4 × {array.rx_antennas} TX "
            "antennas; raise array.tx_antennas, or lower array.rx_antennas"
        )
    if changed.pattern.epsilon > 1 / 4:
        raise InputError(
            "the paper's figures use up to 4 beams, on which C1 cannot give each selected user "
            f"{changed.pattern.epsilon:g} of the power; lower pattern.epsilon to 0.25 or less"
        )
    return changed


def _settings(base: Scenario) -> Iterator[PaperSetting]:
    usual = {"beams": 3, "mu": base.pattern.mu, "snr_db": base.channel.snr_db, "min_rate": 0.0}

    def readings(study: Study, scheme: Scheme, users: int, power: Power, **swept: float) -> list:
        fixed = {"study": study, "scheme": scheme, "users": users, "power": power}
        return [
            PaperSetting.model_validate(usual | fixed | swept | {"reading": r}) for r in _READINGS
        ]

    for scheme, users in _SCHEMES:
        for mu in _MUS:
            yield from readings("mu", scheme, users, "fixed-ratio", mu=mu)
    for beams in (2, 3, 4):
        for power in _POWERS:
            for snr_db in _POWERS_DB:
                yield from readings(
                    "policy", "pdma", 2**beams - 1, power, beams=beams, snr_db=snr_db
                )
    for scheme, users in _SCHEMES:
        for snr_db in _POWERS_DB:
            yield from readings("power", scheme, users, "sum-rate", snr_db=snr_db)
    for scheme, users in _FLOOR_SCHEMES:
        for min_rate in _MIN_RATES:
            yield from readings("min-rate", scheme, users, "sum-rate", min_rate=min_rate)
    for scheme, _ in _SCHEMES[:3]:
        for power in _POWERS:
            for users in range(3, 8):
                yield from readings("same-users", scheme, users, power)
    splits = [{"clusters": n, "cross_gain_db": db} for n, db in product((2, 1), _CROSS_GAINS_DB)]
    for power, halves in product(_POWERS, splits):
        yield from readings("clusters", "pdma", 10, power, beams=6, **halves)
    # A beam for each user takes eigen-zf, which has no unnormalised reading.
    if base.array.tx_antennas >= 5:
        for halves in splits:
            yield from readings("clusters", "oma", 10, "sum-rate", beams=10, **halves)[1:]


def _split(setting: PaperSetting) -> tuple[_Array, _Load]:
    # Without an overlap between beams, the two kinds of stream are the same thing.
    independent = setting.reading == "independent" and setting.scheme == "pdma"
    streams = "independent" if independent else "shared"
    sizes, normalize = (setting.beams, setting.users), setting.reading != "paper"
    return (
        _Array(setting.scheme, *sizes, normalize, setting.cross_gain_db, setting.clusters),
        _Load(setting.power, streams, setting.mu, setting.snr_db, setting.min_rate),
    )


def _scenario(base: Scenario, array: _Array) -> Scenario:
    """The scenario that the channels come from. OMA's users beyond its beams fit power NOMA's."""
    keys: dict[str, object] = {
        "pattern.scheme": "pnoma" if array.scheme == "oma" else array.scheme,
        "pattern.normalize": array.normalize,
        "array.beams": array.beams,
        "array.users": array.users,
    }
    if array.cross_gain_db is not None:
        keys["array.clusters"] = 2
        keys["array.tx_antennas"] = 2 * base.array.tx_antennas
        keys["channel.cross_gain_db"] = array.cross_gain_db
        if array.scheme == "oma":
            keys["pattern.beamformer"] = "eigen-zf"
            keys["pattern.epsilon"] = 0.0
    return with_values(base, keys)


def _measure(
    scenario: Scenario, array: _Array, loads: list[_Load], channels: Complex
) -> _LoadMeans:
    """One step: each load's figures on a batch of channels."""
    policy, slots = policy_of(scenario), np.arange(array.users)[None]
    if array.scheme == "oma" and array.users > array.beams:
        # Each time slot serves a run of neighbours, so all users get the same share of time.
        policy = replace(policy, pattern=np.eye(array.beams, dtype=np.int64))
        slots = (slots.T + np.arange(array.beams)) % array.users
    if array.clusters < policy.clusters:
        # One array keeps each user in its column, where the cell has sorted each group by gain.
        policy = replace(policy, clusters=1, order="listed", epsilon=policy.epsilon / 2)
    steerings: dict[float, list[Steering]] = {}
    means = []
    for load in loads:
        power = 10 ** (load.snr_db / 10)
        loaded = replace(
            policy,
            power=POWER_POLICIES[load.power],
            streams=load.streams,
            mu=load.mu,
            min_rate=load.min_rate,
            literal_power=None if array.normalize else power,
        )
        if loaded.clusters > 1:
            scaled = channels * np.sqrt(power)
            parts = [plan_rates(scaled, plan_transmission(scaled, loaded), loaded, power)]
        else:
            if power not in steerings:  # the beams are the same for every load at one power
                steerings[power] = [loaded.steer(channels[:, :, s] * np.sqrt(power)) for s in slots]
            parts = [
                plan_rates(steering.channels, loaded.power.plan(steering, loaded), loaded, power)
                for steering in steerings[power]
            ]
        means.append(Means.of(len(channels), sum_figures(time_shared(parts, slots))))
    return _LoadMeans(means)
