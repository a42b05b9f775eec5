"""The paper's three figures, and three more, each under three readings of the paper."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from baseband.arrays import Complex, Integer
from baseband.errors import InputError
from baseband.experiments.rate.drop_rates import DropRates, channel_batches, plan_rates
from baseband.experiments.rate.results import MeanRates, mean_rates
from baseband.experiments.results import Result, Row
from baseband.precoding.steering import Steering
from baseband.precoding.transmitter import POWER_POLICIES, plan_transmission
from baseband.records import Record
from baseband.scenario.loading import Overrides, load_scenario
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.schema import KEYS, Scenario, value_of, with_values
from baseband.study.engine import Point, Step, Study, Workers
from baseband.study.grid import check_count
from baseband.study.means import Means

FigureName = Literal["mu", "policy", "power", "min-rate", "same-users", "clusters"]
Reading = Literal["paper", "shared", "independent"]
Scheme = Literal["oma", "pnoma", "pdma"]
Power = Literal["fixed-ratio", "sum-rate"]

MAX_DROPS = 100_000
_PAPER = {"pattern": {"normalize": False}, "channel": {"model": "cell", "snr_db": 10}}
_FREE_KEYS = (
    "seed", "array.tx_antennas", "array.rx_antennas", "pattern.mu", "pattern.epsilon",
    "channel.snr_db",
)  # fmt: skip
# Each scheme with its number of users.
_SCHEMES = [("oma", 3), ("pnoma", 6), *(("pdma", users) for users in range(3, 8))]
_FLOOR_SCHEMES = [("oma", 3), ("pnoma", 6), ("pdma", 5), ("pdma", 7)]
_MUS = [2.0**exponent for exponent in range(-4, 7)]
_POWERS_DB = range(0, 31, 5)
_CROSS_GAINS_DB = (-60, -40, -30, -20, -10, 0)
_MIN_RATES = (0, 0.05, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2)


class PaperSetting(Record):
    """The settings of one point.

    Attributes:
        study: The figure that the point belongs to.
        reading: ``"paper"`` has unnormalised beams and shared streams. ``"shared"`` and
            ``"independent"`` radiate ``snr_db``, with streams of that kind.
        users: With ``"oma"``, more users than beams share time slots.
        cross_gain_db: Only for the figure of clusters, whose array has two halves: the gain from
            each half to the other's users. ``beams``, ``users`` and ``snr_db`` are then totals.
        clusters: 2 if those halves plan separately, and 1 if they are one array.
    """

    study: FigureName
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
    """The result of ``paper_study``.

    Attributes:
        drops: The number of channels for each point.
        points: Every point of every figure: its ``study``, ``reading`` and ``scheme``, and its
            ``sum_rate`` by equation (11) and ``delivered_rate``, in bit/s/Hz.
    """

    kind: Literal["paper"] = "paper"
    drops: int
    points: list[PaperPoint]

    def rows(self) -> list[Row]:
        """One row for each point."""
        last = {"cross_gain_db", "clusters"}  # so that the other columns keep their places
        return [
            point.model_dump(exclude=last) | {"drops": self.drops} | point.model_dump(include=last)
            for point in self.points
        ]


def _array_key(setting: PaperSetting) -> tuple:
    """The settings that fix the channels and the beams."""
    sizes = setting.beams, setting.users, setting.clusters
    return setting.scheme, setting.reading == "paper", setting.cross_gain_db, *sizes


def _load_key(setting: PaperSetting) -> tuple:
    """The settings that fix the powers on those beams."""
    return setting.power, _streams(setting), setting.mu, setting.snr_db, setting.min_rate


def _streams(setting: PaperSetting) -> str:
    """Without an overlap between beams, the two kinds of stream are the same."""
    independent = setting.reading == "independent" and setting.scheme == "pdma"
    return "independent" if independent else "shared"


@dataclass(frozen=True)
class _LoadMeans:
    loads: list[Means]

    def plus(self, later: _LoadMeans) -> _LoadMeans:
        return _LoadMeans([a.plus(b) for a, b in zip(self.loads, later.loads, strict=True)])


class _ArrayPoint(Point[_LoadMeans]):
    """Settings with one ``_array_key``. They share their drops and their beams, for speed."""

    def __init__(self, base: Scenario, loads: list[PaperSetting], drops: int) -> None:
        self.loads, self.drops = loads, drops
        self.tally = _LoadMeans([Means()] * len(loads))
        self._scenario = _array_scenario(base, loads[0])

    def progress(self) -> tuple[int, int]:
        work = self.loads[0].users * len(self.loads)
        return work * self.tally.loads[0].drops, work * self.drops

    def next_steps(self) -> Iterator[Step]:
        first, resumed_at = 0, self.tally.loads[0].drops
        for channels in channel_batches(self._scenario, model_of(self._scenario), self.drops):
            if first >= resumed_at:
                yield partial(_measure, self._scenario, self.loads, channels)
            first += len(channels)


class PaperStudy(Study[_ArrayPoint, PaperResult]):
    """The paper's figures, ready to be measured. The arguments are those of ``paper_study``."""

    kind = "paper"

    def __init__(self, drops: int, overrides: Overrides | None) -> None:
        check_count("drops", drops, MAX_DROPS)
        base = _paper_scenario(overrides)
        self._settings = list(_settings(base))
        # A setting that several figures show is measured once.
        arrays: dict[tuple, dict[tuple, PaperSetting]] = defaultdict(dict)
        for setting in self._settings:
            arrays[_array_key(setting)][_load_key(setting)] = setting
        points = [_ArrayPoint(base, list(loads.values()), int(drops)) for loads in arrays.values()]
        super().__init__(base, points, [base], [self.kind, int(drops), len(points)])

    def result(self) -> PaperResult:
        means = {
            (_array_key(load), _load_key(load)): mean_rates(tally, load.users)
            for point in self.points
            for load, tally in zip(point.loads, point.tally.loads, strict=True)
        }
        points = [
            PaperPoint(**dict(each), **means[_array_key(each), _load_key(each)])
            for each in self._settings
        ]
        return PaperResult(**self.result_fields(), drops=self.points[0].drops, points=points)


def paper_study(
    drops: int = 2000,
    overrides: Overrides | None = None,
    *,
    progress: Callable[[int, int], None] | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
) -> PaperResult:
    """Measure the paper's figures, and what each scheme delivers at equal radiated power.

    Points with the same number of users see the same drops, which are those of ``rate_study``.
    ``workers``, ``scheduler`` and ``checkpoint`` are as for ``ber_sweep``.

    Args:
        drops: The number of channels for each point.
        overrides: As for ``load_scenario``, but only ``seed``, the antenna counts, ``pattern.mu``,
            ``pattern.epsilon`` and ``channel.snr_db``. A figure that sweeps a key ignores it.
        progress: Called with the work done and its total.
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
    powers = get_args(Power)

    def readings(study: str, scheme: str, users: int, power: str, **swept: float) -> list:
        keys = usual | swept | {"study": study, "scheme": scheme, "users": users, "power": power}
        return [PaperSetting.model_validate(keys | {"reading": r}) for r in get_args(Reading)]

    for (scheme, users), mu in product(_SCHEMES, _MUS):
        yield from readings("mu", scheme, users, "fixed-ratio", mu=mu)
    for beams, power, snr_db in product((2, 3, 4), powers, _POWERS_DB):
        yield from readings("policy", "pdma", 2**beams - 1, power, beams=beams, snr_db=snr_db)
    for (scheme, users), snr_db in product(_SCHEMES, _POWERS_DB):
        yield from readings("power", scheme, users, "sum-rate", snr_db=snr_db)
    for (scheme, users), min_rate in product(_FLOOR_SCHEMES, _MIN_RATES):
        yield from readings("min-rate", scheme, users, "sum-rate", min_rate=min_rate)
    for scheme, power, users in product(get_args(Scheme), powers, range(3, 8)):
        yield from readings("same-users", scheme, users, power)
    splits = [{"clusters": n, "cross_gain_db": db} for n, db in product((2, 1), _CROSS_GAINS_DB)]
    for power, halves in product(powers, splits):
        yield from readings("clusters", "pdma", 10, power, beams=6, **halves)
    # A beam for each user needs eigen-zf, which has no unnormalised reading.
    if base.array.tx_antennas >= 5:
        for halves in splits:
            yield from readings("clusters", "oma", 10, "sum-rate", beams=10, **halves)[1:]


def _array_scenario(base: Scenario, setting: PaperSetting) -> Scenario:
    """The scenario of the channels. OMA is given as power NOMA, which takes any number of users."""
    keys: dict[str, object] = {
        "pattern.scheme": "pnoma" if setting.scheme == "oma" else setting.scheme,
        "pattern.normalize": setting.reading != "paper",
        "array.beams": setting.beams,
        "array.users": setting.users,
    }
    if setting.cross_gain_db is not None:
        keys["array.clusters"] = 2
        keys["array.tx_antennas"] = 2 * base.array.tx_antennas
        keys["channel.cross_gain_db"] = setting.cross_gain_db
        if setting.scheme == "oma":
            keys |= {"pattern.beamformer": "eigen-zf", "pattern.epsilon": 0.0}
    return with_values(base, keys)


def _measure(scenario: Scenario, loads: list[PaperSetting], channels: Complex) -> _LoadMeans:
    """One step: each load's figures on a batch of channels."""
    array, policy = loads[0], policy_of(scenario)
    slots = np.arange(array.users)[None]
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
            streams=_streams(load),
            mu=load.mu,
            min_rate=load.min_rate,
            literal_power=power if load.reading == "paper" else None,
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
        means.append(Means.of(len(channels), _time_shared(parts, slots).totals()))
    return _LoadMeans(means)


def _time_shared(parts: list[DropRates], slots: Integer) -> DropRates:
    """The means over equal time slots, where ``slots[i]`` lists the users of ``parts[i]``."""
    paper, delivered, served = np.zeros((3, len(parts[0].feasible), slots.max() + 1))
    for part, users in zip(parts, slots, strict=True):
        paper[:, users] += part.paper / len(parts)
        delivered[:, users] += part.delivered / len(parts)
        served[:, users] += part.served
    radiated = np.mean([part.radiated for part in parts], axis=0)
    feasible = np.logical_and.reduce([part.feasible for part in parts])
    gain_order = np.mean([part.gain_order for part in parts], axis=0)
    return DropRates(paper, delivered, gain_order, served > 0, radiated, feasible)
