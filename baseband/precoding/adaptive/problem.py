"""One sounding's problem: the best precoder for given lists of streams and their decoders."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Mask, Real, energy
from baseband.kernels.jit import kernel
from baseband.precoding.adaptive.optimiser import SHANNON, Downlink, RateCurve, optimise
from baseband.precoding.adaptive.starts import start_precoders

_EVALUATIONS = 120
# Each stage of a race takes so many steps, and keeps this share of the entries, or the finalists.
# The short stage can misjudge a schedule, so it is used only where there are very many.
_SHORT_STAGE, _STAGE = (12, 0.25), (35, 0.15)
_FINALISTS = 8
_SWITCHED_OFF = 0.01  # bits per symbol
# A race gives each schedule so many starts, if that makes no more than so many entries.
_RACE_STARTS, _ENTRIES = 3, 300
# The multiplications that one step of all entries in a race may take.
_RACE_WORK = 400_000
# A second layer has its own gap to capacity, and seldom pays below this multiple of the limit.
_LAYER_THRESHOLD = 1.15
# A stream with this share of the best one's rate is one that the optimiser is switching off.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Objective:
    """What a scheme maximises at one sounding: a weighted sum of rates.

    Attributes:
        channels: ``[carriers, users, rx, tx]`` as they are known, over the noise deviation.
        errors: ``[users]``, the variance of the error in each entry.
        weights: ``[users]``. A user with 0 has nothing to receive.
    """

    channels: Complex
    errors: Real
    weights: Real
    curve: RateCurve = SHANNON


class Stream(NamedTuple):
    """One stream of a schedule.

    Attributes:
        mode: The owner's receive direction that it starts on, counted from the strongest.
        others: The users who decode it beside its owner.
    """

    owner: int
    mode: int = 0
    others: frozenset[int] = frozenset()


# The streams that are sent, in the order of decoding.
Schedule = tuple[Stream, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """A schedule with its precoder, ``[carriers, streams, tx]``, rates and weighted sum rate."""

    schedule: Schedule
    precoder: Complex
    rates: Real
    value: float


def best_of(designs: Iterable[Design]) -> Design:
    """The design with the highest value. A later design must be better by more than rounding."""
    best, *others = designs
    for design in others:
        if design.value > best.value * (1 + 1e-6):
            best = design
    return best


def users_of(schedule: Schedule) -> list[int]:
    """The users who own a stream, in the order of their first streams."""
    return list(dict.fromkeys(stream.owner for stream in schedule))


def decoders_of(schedule: Schedule, users: int) -> Mask:
    """Who decodes which stream, ``[streams, users]``."""
    return _tables((schedule,), users)[1][0]


@lru_cache(maxsize=128)
def _tables(schedules: tuple[Schedule, ...], users: int) -> tuple[Integer, Mask]:
    """Each stream's owner and mode, and its decoders. The arrays are shared: do not change them.

    They are ``[schedules, streams, …]``. Short schedules end in streams that nobody decodes.
    """
    numbers: dict[Stream, int] = {}
    longest = max(map(len, schedules))
    index = np.full((len(schedules), longest), -1)
    for row, schedule in zip(index, schedules, strict=True):
        row[: len(schedule)] = [numbers.setdefault(stream, len(numbers)) for stream in schedule]
    rows = np.array([*((stream.owner, stream.mode) for stream in numbers), (0, 0)])
    decoders = np.zeros((len(rows), users), bool)
    for stream, number in numbers.items():
        for user in (stream.owner, *stream.others):
            decoders[number, user] = True
    return rows[index], decoders[index]


def layers_of(design: Design, curve: RateCurve, threshold: float) -> tuple[Schedule, Integer, Real]:
    """Split each stream above ``threshold`` into layers. Also gives each one's stream and power."""
    rates = design.rates
    layers = np.ceil(np.where(rates > threshold, rates / curve.most, 1)).astype(int)
    parent = np.arange(len(rates)).repeat(layers)
    depth = np.concatenate([np.arange(count) / count for count in layers])
    powers = 2 ** (-depth * rates[parent] / curve.slope)
    return tuple(design.schedule[index] for index in parent), parent, powers


def along_modes(channels: Complex) -> Complex:
    """The channels with each user's antennas combined into its receive directions, best first.

    The directions hold for the whole band, so that a precoder that follows one is smooth.
    """
    gram = (channels @ channels.conj().mT).sum(axis=0)
    directions = np.linalg.eigh(gram)[1][..., ::-1]
    return np.asarray(directions.conj().mT @ channels, np.complex128)


class PrecoderProblem:
    """An ``objective`` on some of the carriers of its channels, which are from ``along_modes``.

    Attributes:
        modes: How many streams each user can receive.
    """

    def __init__(self, objective: Objective, carriers: Integer) -> None:
        self.channels = objective.channels[carriers]
        self.curve = curve = objective.curve
        self.weights = objective.weights / max(objective.weights.max(), 1e-300)
        self.modes = min(*self.channels.shape[2:], curve.most_streams)
        self.errors = objective.errors

    @cached_property
    def users(self) -> list[int]:
        """The users who have a weight, and could be served alone."""
        curve, snrs = self.curve, energy(self.channels[:, :, 0], axis=2)
        rates_alone = curve.slope * np.log2(1 + snrs / curve.gap).sum(axis=0) / len(snrs)
        return np.flatnonzero((self.weights > 0) & (rates_alone >= curve.least)).tolist()

    def race(self, schedules: Sequence[Schedule], starts: int = _RACE_STARTS) -> Design:
        """The best design of these schedules. All take a few steps, and only the best continue.

        If there are too many for that, the first choice is by the value at the start.
        """
        rows, decoders = _tables(tuple(schedules), len(self.weights))
        _, _, rx, tx = self.channels.shape
        streams, listeners = rows.shape[1], decoders.any(axis=1).sum(axis=1).max()
        affordable = max(_RACE_WORK // (streams * listeners * rx * tx), 2)
        if decoders.sum(axis=2).max() == 1 and len(schedules) > 1:
            starts = 1  # without cancellation, the other schedules do what more starts would
        most_entries = min(_ENTRIES, affordable // 4)
        starts = min(max(most_entries // len(schedules), 1), starts)
        precoders = start_precoders(self.channels, rows, decoders, starts)
        entries = np.arange(starts * len(schedules)) % len(schedules)
        finalists = min(_FINALISTS, max(affordable // 8, 1))
        stages = [_STAGE]
        if len(entries) > most_entries:
            stages = [(0, affordable / len(entries)), _SHORT_STAGE, _STAGE]
        for steps, share in stages:
            keep = max(round(share * len(entries)), finalists)
            if keep < len(entries):
                precoders, rates, values = self._run(
                    rows[entries], decoders[entries], precoders, steps
                )
                # Entries that have switched a message off only repeat a shorter schedule.
                repeats = ((rates < _SWITCHED_OFF) & (rows[entries, :, 1] == 0)).any(axis=1)
                leaders = np.lexsort((-values, repeats & (steps > 0)))[:keep]
                entries, precoders = entries[leaders], precoders[leaders]
        precoders, rates, values = self._run(
            rows[entries], decoders[entries], precoders, _EVALUATIONS
        )
        winner = values.argmax()
        schedule = schedules[entries[winner]]
        sent = slice(len(schedule))
        return Design(schedule, precoders[winner, :, sent], rates[winner, sent], values[winner])

    def solve_from(self, schedule: Schedule, start: Complex) -> Design:
        """Optimise from ``start``, and drop the streams that end with too low a rate."""
        design = self.evaluate(schedule, start, _EVALUATIONS)
        least = max(self.curve.least, _NEGLIGIBLE * design.rates.max())
        while len(design.schedule) > 1 and design.rates.min() < least:
            # Streams near the limit go one at a time, since each leaves its power to the rest.
            keep = design.rates > max(design.rates.min(), least / 2)
            keep[design.rates.argmax()] = True
            design = self._with_only(design, keep)
        return design

    def pruned(self, design: Design) -> Design:
        """Drop the stream with the least weighted rate, for as long as the value does not fall."""
        while len(design.schedule) > 1:
            weighted = design.rates * self.weights[[stream.owner for stream in design.schedule]]
            fewer = self._with_only(design, np.arange(len(weighted)) != weighted.argmin())
            if fewer.value < design.value:
                break
            design = fewer
        return design

    def within_limit(self, design: Design) -> Design:
        """Slow the streams that are faster than ``curve.most``, or split them into layers.

        A user decodes its own layers one after another. Without layers, the largest modulation
        would limit only the schemes that do not superpose different users.
        """
        most = self.curve.most
        if design.rates.max() <= most:
            return design
        options = [self.solve_from(design.schedule, design.precoder)]
        for threshold in (most, _LAYER_THRESHOLD * most):
            schedule, parent, powers = layers_of(design, self.curve, threshold)
            if schedule != options[-1].schedule:
                start = design.precoder[:, parent] * np.sqrt(powers)[:, None]
                options.append(self.solve_from(schedule, start))
        return best_of(options)

    def evaluate(self, schedule: Schedule, start: Complex, evaluations: int = 0) -> Design:
        """The design after at most so many steps from ``start``. No stream is dropped."""
        rows, decoders = _tables((schedule,), len(self.weights))
        precoders, rates, values = self._run(rows, decoders, start[None], evaluations)
        return Design(schedule, precoders[0], rates[0], float(values[0]))

    def start(self, schedule: Schedule) -> Complex:
        """Regularised zero forcing, in which a stream that others decode is aimed at them too."""
        return start_precoders(self.channels, *_tables((schedule,), len(self.weights)), 1)[0]

    def _run(
        self, rows: Integer, decoders: Mask, starts: Complex, evaluations: int
    ) -> tuple[Complex, Real, Real]:
        """Optimise several schedules. Returns their precoders, rates and values after pilots."""
        curve, (_, _, rx, tx) = self.curve, self.channels.shape
        weights = self.weights[rows[..., 0]] * decoders.any(axis=2)
        downlink = Downlink(self.channels, self.errors, decoders, weights)
        precoders, rates, _ = optimise(downlink, starts, curve, evaluations)
        values = np.zeros(len(rates))
        limits = float(curve.least), float(curve.pilot_cost), curve.most_streams
        _fill_values(weights, rates, decoders, (rx, tx), limits, values)
        return precoders, rates, values

    def _with_only(self, design: Design, keep: Mask) -> Design:
        kept = list(compress(design.schedule, keep))
        served = {stream.owner for stream in kept}
        schedule = tuple(stream._replace(others=stream.others & served) for stream in kept)
        return self.evaluate(schedule, design.precoder[:, keep], _EVALUATIONS)


@kernel
def _fill_values(
    weights: Real, rates: Real, decoders: Mask, antennas: tuple, limits: tuple, values: Real
) -> None:
    """Each schedule's weighted sum after its pilots. ``values`` starts as zeros.

    Args:
        antennas: Those of a user, and those of the transmitter.
        limits: The curve's ``least``, ``pilot_cost`` and ``most_streams``.
    """
    rx, tx = antennas
    least, pilot_cost, most_streams = limits
    schedules, streams, users = decoders.shape
    for n in range(schedules):
        total, existing, sent, listeners = 0.0, 0, 0, 0
        for stream in range(streams):
            exists = False
            for user in range(users):
                exists |= decoders[n, stream, user]
            is_sent = exists and rates[n, stream] >= least
            existing += exists
            sent += is_sent
            # A stream that is too slow to be sent only breaks ties.
            total += weights[n, stream] * rates[n, stream] * (1.0 if is_sent else 1e-6)
        for user in range(users):
            listens = False
            for stream in range(streams):
                listens |= decoders[n, stream, user]
            listeners += listens
        # The best precoder lies in the span of its decoders' channels, which limits the beams.
        if existing <= most_streams:
            values[n] = total * (1 - pilot_cost * min(sent, rx * listeners, tx))
