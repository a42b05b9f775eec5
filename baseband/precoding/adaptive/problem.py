"""One sounding's problem: the best precoder for given lists of streams and their decoders."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Mask, Real, squared
from baseband.precoding.adaptive.optimiser import SHANNON, Downlink, RateCurve, optimise
from baseband.precoding.adaptive.starts import start_beams

_EVALUATIONS = 120
# Each round of a race takes so many steps, and keeps this share of the schedules, or a few.
_ROUNDS = ((12, 0.25), (25, 0.2))
_FINALISTS = 4
# The multiplications that one step of all schedules in a race may take.
_RACE_WORK = 400_000
# A stream starts with this many times the power for each other user who must cancel it.
_LAYER_RATIO = 4.0
# ``solve`` also starts from these ratios, with the beams moved at random by these shares.
_OTHER_STARTS = ((30.0, 0.0), (1.0, 0.0), (4.0, 0.5), (30.0, 0.5), (2.0, 2.0), (10.0, 2.0))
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
    """A schedule with its precoder, ``[carriers, streams, tx]``, rates and weighted sum."""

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


@lru_cache(maxsize=4096)
def decoders_of(schedule: Schedule, users: int) -> Mask:
    """Who decodes which stream, ``[streams, users]``. The array is shared: do not change it."""
    decoders = np.zeros((len(schedule), users), bool)
    for row, stream in zip(decoders, schedule, strict=True):
        for user in (stream.owner, *stream.others):
            row[user] = True
    return decoders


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
        users: The users who have a weight, and could be served alone.
        modes: How many streams each user can receive.
    """

    def __init__(self, objective: Objective, carriers: Integer) -> None:
        self.channels = objective.channels[carriers]
        self.curve = curve = objective.curve
        self.weights = objective.weights / max(objective.weights.max(), 1e-300)
        self.modes = min(*self.channels.shape[2:], curve.most_streams)
        snrs = squared(self.channels[:, :, 0]).sum(axis=2)
        rates_alone = (curve.slope * np.log2(1 + snrs / curve.gap)).mean(axis=0)
        self.users = np.flatnonzero((self.weights > 0) & (rates_alone >= curve.least)).tolist()
        self.errors = objective.errors

    def solve(self, schedule: Schedule) -> Design:
        """Optimise from several starts, and drop the streams that end with too low a rate."""
        usual = self.start(schedule)
        beams, starts = _unit(usual), [usual]
        rng = np.random.default_rng(0)
        layers = _layers(decoders_of(schedule, len(self.weights)))
        rows = self.channels[:, [s.owner for s in schedule], [s.mode for s in schedule]]
        for ratio, share in _OTHER_STARTS:
            # Mixing the users' own directions keeps the start smooth across the band.
            mixing = rng.normal(size=(len(schedule), 2 * len(schedule))).view(complex)
            moved = _unit(beams + share * _unit(mixing @ _unit(rows).conj()))
            starts.append(moved * ratio ** (layers / 2))
        starts = starts[: self._affordable(schedule)]
        designs = self.evaluate_all([schedule] * len(starts), _EVALUATIONS, starts)
        return self.solve_from(schedule, best_of(designs).precoder)

    def race(self, schedules: Sequence[Schedule]) -> list[Design]:
        """The designs of the best few schedules. All take a few steps, and the leaders go on.

        If there are too many for that, the first cut is by the value at the start.
        """
        designs = self.evaluate_all(schedules, 0)
        keep = self._affordable(max(schedules, key=len))
        for steps, share in _ROUNDS:
            designs = self._advanced(designs, keep, steps)
            keep = max(round(share * len(designs)), _FINALISTS)
        designs = self._advanced(designs, keep, _EVALUATIONS)
        return sorted(designs, key=lambda design: -design.value)

    def solve_from(self, schedule: Schedule, start: Complex) -> Design:
        """As ``solve``, from one given precoder."""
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
            weighted = design.rates * self._stream_weights(design.schedule)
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
        curve, rates = self.curve, design.rates
        if rates.max() <= curve.most:
            return design
        options = [self.solve_from(design.schedule, design.precoder)]
        for ceiling in (curve.most, _LAYER_THRESHOLD * curve.most):
            layers = np.ceil(np.where(rates > ceiling, rates / curve.most, 1)).astype(int)
            parent = np.arange(len(rates)).repeat(layers)
            depth = np.concatenate([np.arange(count) / count for count in layers])
            amplitudes = 2 ** (-depth * rates[parent] / curve.slope / 2)
            schedule = tuple(design.schedule[index] for index in parent)
            if schedule != options[-1].schedule:
                start = design.precoder[:, parent] * amplitudes[:, None]
                options.append(self.solve_from(schedule, start))
        return best_of(options)

    def evaluate(self, schedule: Schedule, start: Complex, evaluations: int = 0) -> Design:
        """The design after at most so many steps from ``start``. No stream is dropped."""
        return self.evaluate_all([schedule], evaluations, [start])[0]

    def evaluate_all(
        self, schedules: Sequence[Schedule], evaluations: int, starts: Sequence[Complex] = ()
    ) -> list[Design]:
        """``evaluate`` for each schedule, shortest first, and by default from its usual start."""
        designs = []
        for length in sorted(set(map(len, schedules))):
            chosen = [n for n, schedule in enumerate(schedules) if len(schedule) == length]
            batch = [schedules[n] for n in chosen]
            decoders = np.array([decoders_of(each, len(self.weights)) for each in batch])
            weights = self.weights[np.array([[s.owner for s in each] for each in batch])]
            start = (
                np.array([starts[n] for n in chosen]) if starts else self._starts(batch, decoders)
            )
            downlink = Downlink(self.channels, self.errors, decoders, weights)
            precoders, rates, _ = optimise(downlink, start, self.curve, evaluations)
            values = self._values(downlink, rates).tolist()
            designs += map(Design, batch, precoders, rates, values)
        return designs

    def start(self, schedule: Schedule) -> Complex:
        """Regularised zero forcing, in which a stream that others decode is aimed at them too."""
        return self._starts([schedule], decoders_of(schedule, len(self.weights))[None])[0]

    def _starts(self, schedules: Sequence[Schedule], decoders: Mask) -> Complex:
        rows = np.array([[stream[:2] for stream in each] for each in schedules])
        beams = start_beams(self.channels, rows, decoders)
        return _unit(beams) * _LAYER_RATIO ** (_layers(decoders)[:, None] / 2)

    def _values(self, batch: Downlink, rates: Real) -> Real:
        """Each weighted sum, less the pilots of the beams that its streams need.

        The best precoder lies in the span of its decoders' channels, so that also limits the beams.
        """
        curve, (_, _, rx, tx) = self.curve, self.channels.shape
        if rates.shape[1] > curve.most_streams:
            return np.zeros(len(rates))
        sent = rates >= curve.least
        # A stream that is too slow to be sent only breaks ties.
        sums = (batch.weights * np.where(sent, rates, rates * 1e-6)).sum(axis=1)
        rows = rx * batch.decoders.any(axis=1).sum(axis=1)
        beams = np.minimum(np.minimum(sent.sum(axis=1), tx), rows)
        return np.asarray(sums * (1 - curve.pilot_cost * beams))

    def _affordable(self, schedule: Schedule) -> int:
        """How many schedules of this size may be optimised side by side."""
        _, _, rx, tx = self.channels.shape
        work = len(schedule) * len(users_of(schedule)) * rx * tx
        return max(_RACE_WORK // work, 2)

    def _advanced(self, designs: list[Design], keep: int, steps: int) -> list[Design]:
        """The best ``keep`` designs, after some more steps."""
        best = sorted(designs, key=lambda design: -design.value)[:keep]
        schedules = [design.schedule for design in best]
        return self.evaluate_all(schedules, steps, [design.precoder for design in best])

    def _stream_weights(self, schedule: Schedule) -> Real:
        return self.weights[[stream.owner for stream in schedule]]

    def _with_only(self, design: Design, keep: Mask) -> Design:
        kept = list(compress(design.schedule, keep))
        served = {stream.owner for stream in kept}
        schedule = tuple(stream._replace(others=stream.others & served) for stream in kept)
        return self.evaluate(schedule, design.precoder[:, keep], _EVALUATIONS)


def _layers(decoders: Mask) -> Integer:
    """How many users cancel each stream, up to 8, as ``[..., streams, 1]``."""
    return np.minimum(decoders.sum(axis=-1, keepdims=True) - 1, 8)


def _unit(vectors: Complex) -> Complex:
    return vectors / np.sqrt(squared(vectors).sum(axis=-1, keepdims=True) + 1e-300)
