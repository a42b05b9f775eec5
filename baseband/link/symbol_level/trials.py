"""One symbol vector for one user, as a function of the random numbers behind it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from baseband.arrays import Bits, Complex, Integer, Mask, Real
from baseband.detection.model import linear_model
from baseband.detection.other_groups import within_groups
from baseband.link.symbol_level.link import lag_noise
from baseband.link.symbol_level.motion import joined_receptions
from baseband.link.symbol_level.replay import MOST_NUMBERS, Replay
from baseband.link.symbol_level.uncoded import UncodedLink, equal_rows
from baseband.modulation.qam import BITS_PER_SYMBOL, constellation
from baseband.precoding.csi_error import complex_noise
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.schema import Scenario
from hw.fields import Plugin

# A margin is found in two passes over this many noise levels: 5 dB apart, and then in between.
_LEVELS = 32
_LEVEL_DB = 5 / _LEVELS
_COARSE_LEVELS = _LEVELS * np.arange(_LEVELS)[None]
_CHECKED_TRIALS = 24
NO_MARGIN_FOUND = _LEVELS**2
_GAINS = (10 ** (np.arange(NO_MARGIN_FOUND + 1) * _LEVEL_DB / 20)).astype(np.float32)


@dataclass(frozen=True)
class Trials:
    """Symbol vectors, each with its own channel. Every array has them on its first axis.

    Attributes:
        fading: The standard normals that make the channel.
        sounding: The normals that make the error and the age of the transmitter's CSI.
        noise: The normals that make the user's noise, and the error of the user's estimate.
        symbols: A random byte for each stream that may be sent.
        channel: The user's ``G F``. It and the next five follow from the first two arrays.
        lag: The lag of the user's estimate, as in ``Reception``. It is empty if there is none.
        weights: ``M``.
        bits_per_symbol: For each stream.
        clusters: The antenna cluster of each stream.
        own: Whether each stream is sent, and is the user's.
        errors: The user's wrong bits.
        margin: How many noise levels lie between the trial and its first wrong bit.
    """

    fading: Real
    sounding: Real
    noise: Real
    symbols: Bits
    channel: Complex
    lag: Complex
    weights: Complex
    bits_per_symbol: Integer
    clusters: Integer
    own: Mask
    errors: Integer
    margin: Integer

    @property
    def bits(self) -> Integer:
        """The bits that the user is sent."""
        return (self.bits_per_symbol * self.own).sum(axis=1)

    def __getitem__(self, rows: Integer | slice) -> Self:
        return type(self)(*(array[rows] for array in vars(self).values()))

    def put(self, rows: Integer | slice, other: Self, picked: Integer | slice) -> None:
        """Overwrite ``rows`` with the ``picked`` rows of ``other``."""
        for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            if mine is not theirs:
                mine[rows] = theirs[picked]


def joined_trials(parts: Sequence[Trials]) -> Trials:
    """The trials of all ``parts``, in order."""
    by_field = zip(*(vars(part).values() for part in parts), strict=True)
    return Trials(*map(np.concatenate, by_field))


class TrialLink:
    """Sends trials through the scenario's own transmitter and detector, as black boxes.

    Attributes:
        numbers: How many standard normals a trial has for ``fading``, ``sounding`` and ``noise``.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.link = link = UncodedLink(scenario)
        self._one_at_a_time = isinstance(scenario.channel.model, Plugin)
        array, policy = scenario.array, link.policy
        probe = Replay(np.random.default_rng(0).standard_normal((1, MOST_NUMBERS)))
        drops = link.on_one_carrier(probe.generator, 1)
        fading = probe.used
        link.sound(drops.sounded, probe.generator, probe.generator)
        link.random_places(probe.generator, 1)
        estimates = array.beams if scenario.link.csi == "estimated" else 0
        self.numbers = fading, probe.used - fading, 2 * array.rx_antennas * (1 + estimates)
        self._most_streams = policy.pattern.size
        self._streams_vary = policy.streams == "independent" and policy.power.powers is None
        self._points = np.zeros((max(BITS_PER_SYMBOL.values()) + 1, 256), np.complex64)
        for bits in BITS_PER_SYMBOL.values():
            self._points[bits] = np.resize(constellation(bits), 256)

    def draw(self, rng: np.random.Generator, count: int, user: int) -> Trials:
        """Independent plain trials."""
        normals = [rng.standard_normal((count, n), dtype=np.float32) for n in self.numbers]
        symbols = rng.integers(256, size=(count, self._most_streams), dtype=np.uint8)
        arrays: list[Any] = [*normals, symbols]
        arrays += [None] * (len(fields(Trials)) - len(arrays))
        return self.received(self.sent(Trials(*arrays), user))

    def sent(self, trials: Trials, user: int) -> Trials:
        """The trials with the plan that their ``fading`` and ``sounding`` lead to."""
        link = self.link
        # A plug-in's function gives one draw at a time.
        parts = trials.fading[:, None] if self._one_at_a_time else [trials.fading]
        drawn = [link.on_one_carrier(Replay(part).generator, len(part)) for part in parts]
        sounded = np.concatenate([drops.sounded for drops in drawn])
        rng = Replay(trials.sounding).generator
        plan = feasible_plan(link.sound(sounded, rng, rng), link.policy)
        arguments = link.random_places(rng, len(sounded)), plan.beams, plan.carrier_weights
        by_part = [np.split(argument, len(drawn)) for argument in arguments]
        effective, lag = joined_receptions(list(map(link.reception, drawn, *by_part)))
        weights, bits = plan.carrier_weights[:, 0], plan.bits_per_symbol
        own = (plan.owners == user) & weights.any(axis=1)
        clusters = np.zeros_like(plan.owners)
        if plan.groups is not None:
            clusters = np.take_along_axis(plan.groups, plan.owners, axis=1)
        if self._streams_vary:  # from one batch to the next
            spare = 0, self._most_streams - bits.shape[1]
            weights = np.pad(weights, ((0, 0), (0, 0), spare))
            own, clusters = np.pad(own, ((0, 0), spare)), np.pad(clusters, ((0, 0), spare))
            bits = np.pad(bits, ((0, 0), spare), constant_values=2)
        return replace(
            trials,
            channel=effective[:, 0, user].copy(),
            lag=np.empty((len(own), 0), complex) if lag is None else lag[:, 0, user],
            weights=weights,
            bits_per_symbol=bits,
            clusters=clusters,
            own=own,
        )

    def received(self, trials: Trials) -> Trials:
        """The trials with the ``errors`` and the ``margin`` that the user's detector gives."""
        errors = np.zeros(len(trials.own), np.int64)
        margin = np.full(len(trials.own), NO_MARGIN_FOUND)
        for rows in self._alike(trials):
            wrong_bits = self._receiver(trials, rows)
            wrong = wrong_bits(_COARSE_LEVELS)
            errors[rows] = wrong[:, 0]
            coarse = _LEVELS * _first_error(wrong)
            finer = np.maximum(coarse[:, None] + np.arange(1 - _LEVELS, 1), 1)
            margin[rows] = np.minimum(coarse, finer[:, 0] + _first_error(wrong_bits(finer)))
        return replace(trials, errors=errors, margin=margin)

    def dependence(self, rng: np.random.Generator, user: int) -> str | None:
        """``"channel"`` or ``"vector"``, if the outcome for one depends on others in its batch."""
        trials = self.draw(rng, _CHECKED_TRIALS, user)
        singles = [trials[row : row + 1] for row in range(_CHECKED_TRIALS)]
        alone = [self.received(self.sent(single, user)).margin[0] for single in singles]
        if np.count_nonzero(trials.margin != alone) > 1:  # rounding may move one
            return "channel"
        for rows in self._alike(trials):
            wrong_bits = self._receiver(trials, rows)
            singly = np.hstack([wrong_bits(level[None]) for level in _COARSE_LEVELS.T])
            if np.count_nonzero(wrong_bits(_COARSE_LEVELS) != singly) > 1:
                return "vector"
        return None

    def _alike(self, trials: Trials) -> list[Integer]:
        """The sets of trials that one call of the detector can serve, where the user is served."""
        sets = equal_rows(np.hstack([trials.own, trials.bits_per_symbol, trials.clusters]))
        return [rows for rows in sets if trials.own[rows[0]].any()]

    def _receiver(self, trials: Trials, rows: Integer) -> Callable[[Integer], Integer]:
        """A function from ``[1 or trials, levels]`` noise levels to the wrong bits at each."""
        link, rng = self.link, Replay(trials.noise[rows]).generator
        channel, weights = trials.channel[rows], trials.weights[rows]
        bits = trials.bits_per_symbol[rows[0]]
        noise = complex_noise(rng, channel.shape[:2], link.noise_variance)
        piloted, noise_variance = channel, link.receiver_noise(weights)
        if trials.lag.size:
            piloted = channel + trials.lag[rows]
            noise_variance += lag_noise(trials.lag[rows], weights)
        model = linear_model(link.known(piloted, rng), weights, noise_variance, bits)
        symbols = trials.symbols[rows, : len(bits)]
        if self._streams_vary:  # the streams that are sent take the bytes in turn
            symbols = np.take_along_axis(symbols, weights.any(axis=1).cumsum(axis=1) - 1, axis=1)
        carried = np.einsum("tbs,ts->tb", weights, self._points[bits, symbols])
        signal = np.einsum("trb,tb->tr", channel, carried).astype(np.complex64)
        labels = symbols & (2**bits - 1).astype(np.uint8)
        streams = np.flatnonzero(trials.own[rows[0]]).tolist()
        clusters = trials.clusters[rows[0]] if link.policy.clusters > 1 else None
        detector = within_groups(link.detector, clusters, range(len(bits)))
        slicers = {stream: detector.decisions(model, stream) for stream in streams}

        def wrong_bits(levels: Integer) -> Integer:
            received = noise[:, :, None] * _GAINS[levels].astype(np.complex64)[:, None]
            received += signal[:, :, None]
            wrong = np.zeros((len(received), levels.shape[1]), np.int16)
            for stream, slicer in slicers.items():
                wrong += np.bitwise_count(slicer(received, 0) ^ labels[:, stream, None])
            return wrong

        return wrong_bits


def _first_error(wrong: Integer) -> Integer:
    """The position of the first error in each row, or the length of a row that has none."""
    erring = wrong > 0
    first = erring.argmax(axis=1)
    return np.where(erring[np.arange(len(first)), first], first, erring.shape[1])
