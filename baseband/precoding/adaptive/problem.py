"""One sounding's problem: the best precoder for a given list of streams and their decoders."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Mask, Real, squared
from baseband.precoding.adaptive.optimiser import SHANNON, Downlink, RateCurve, optimise

_EVALUATIONS = 120
# A stream starts with this many times the power for each other user who must cancel it.
_LAYER_RATIO = 4.0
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


@lru_cache(maxsize=1024)
def decoders_of(schedule: Schedule, users: int) -> Mask:
    """Who decodes which stream, ``[streams, users]``. The array is shared: do not change it."""
    return np.array([[k == s.owner or k in s.others for k in range(users)] for s in schedule])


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
        self._errors = objective.errors
        self._solved: dict[Schedule, Design] = {}

    def solve(self, schedule: Schedule) -> Design:
        """Optimise from the usual start, and drop the streams that end with too low a rate."""
        if schedule not in self._solved:
            self._solved[schedule] = self.solve_from(schedule, self.start(schedule))
        return self._solved[schedule]

    def solve_from(self, schedule: Schedule, start: Complex) -> Design:
        """As ``solve``, from a given precoder."""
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
        curve, weights = self.curve, self._stream_weights(schedule)
        decoders = decoders_of(schedule, len(self.weights))
        downlink = Downlink(self.channels, self._errors, decoders, weights)
        precoder, rates, _ = optimise(downlink, start, curve, evaluations)
        if len(schedule) > curve.most_streams:
            return Design(schedule, precoder, rates, 0.0)
        # A stream that is too slow to be sent only breaks ties.
        value = float(weights @ np.where(rates < curve.least, rates * 1e-6, rates))
        beams = len(schedule) if self.channels.shape[3] > 1 else 1
        return Design(schedule, precoder, rates, value * (1 - curve.pilot_cost * beams))

    def start(self, schedule: Schedule) -> Complex:
        """Regularised zero forcing, in which a stream that others decode is aimed at them too."""
        own = self.channels[:, [s.owner for s in schedule], [s.mode for s in schedule]]
        aims = _unit(own)
        # Streams with the same decoders avoid the same users. Private streams form one group.
        groups: dict[frozenset[int], list[int]] = {}
        for index, stream in enumerate(schedule):
            decoders = stream.others | {stream.owner} if stream.others else frozenset()
            groups.setdefault(decoders, []).append(index)
            for user in stream.others:
                theirs = _unit(self.channels[:, user, stream.mode])
                overlap = np.vdot(theirs, aims[:, index])
                aims[:, index] += theirs * (overlap / abs(overlap) if overlap else 1)
        precoder = np.empty_like(own)
        noise = len(schedule) * np.eye(own.shape[2])
        for decoders, streams in groups.items():
            avoided = own[:, [stream.owner not in decoders for stream in schedule]]
            leakage = avoided.conj().mT @ avoided
            leakage += noise * (1 + 1e-12 * abs(leakage).max())
            precoder[:, streams] = np.linalg.solve(leakage, aims[:, streams].conj().mT).mT
        layers = np.array([min(len(stream.others), 8) for stream in schedule])
        return _unit(precoder) * _LAYER_RATIO ** (layers[:, None] / 2)

    def _stream_weights(self, schedule: Schedule) -> Real:
        return self.weights[[stream.owner for stream in schedule]]

    def _with_only(self, design: Design, keep: Mask) -> Design:
        kept = list(compress(design.schedule, keep))
        served = {stream.owner for stream in kept}
        schedule = tuple(stream._replace(others=stream.others & served) for stream in kept)
        return self.evaluate(schedule, design.precoder[:, keep], _EVALUATIONS)


def _unit(vectors: Complex) -> Complex:
    return vectors / np.sqrt(squared(vectors).sum(axis=-1, keepdims=True) + 1e-300)
