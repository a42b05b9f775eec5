"""The symbol-level link's channels, and what the transmitter and the receivers know of them."""

from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np

from baseband.arrays import Complex, Real, evenly_spread, squared
from baseband.link.symbol_level.motion import Drops, FrameChannels, Reception, frame_channels
from baseband.link.timeline import Timeline
from baseband.precoding.csi_error import complex_noise, with_csi_error
from baseband.scenario.parts import cluster_gains, model_of, receiver_of
from baseband.scenario.schema import Scenario
from baseband.waveform.layout import FrameLayout
from hw.channels.in_time import Drop
from hw.channels.models import spread_out
from hw.fields import Plugin

# With estimated CSI: the pilot vectors, at full power, for each TX antenna and for each beam.
PILOTS = 16


class SymbolLink:
    """One scenario at its ``channel.snr_db``, with unit power radiated.

    This is the one model of CSI at symbol level. With ``link.csi = "estimated"``, every entry of
    the transmitter's ``G`` and of a receiver's ``G F`` has an error of variance ``σ² / PILOTS``.
    The transmitter's ``G`` also has the error of ``link.csi_error_db``. An adaptive link chooses
    its pilots, and so gives ``errors``: variances over ``σ²`` that replace ``1 / PILOTS``, and that
    already include the gain of ``link.estimator``.

    Attributes:
        noise_variance: ``σ²``.
        pilot_error_ratio: The variance of an estimate's error over ``σ²``; 0 with perfect CSI.
        has_taps: Whether the channel differs from one subcarrier to the next.
        moves: Whether the channel changes after a sounding.
        fading: Whether drops differ in more than their noise.
        snapshots: After how many drops the channels repeat, if they are several from a file.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.model = spread_out(model_of(scenario))
        self.noise_variance = 10 ** (-scenario.channel.snr_db / 10)
        self.pilot_error_ratio = 1 / PILOTS if scenario.link.csi == "estimated" else 0.0
        self.has_taps = len(self.model.tap_powers) > 1
        self.moves = self.model.doppler_hz > 0
        self.fading = self.model.fading or scenario.link.csi_error_db is not None
        self.snapshots = self.model.period if self.model.fading else None

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.scenario)

    @property
    def drop_size(self) -> int:
        """About how many complex values one drop needs, so that a caller can size its batches."""
        if not self.moves:
            return self.model.drop_size
        layout = self.timeline.layout
        views = max(layout.pilot_blocks, 2 * len(layout.tracking))
        return self.model.drop_size + views * prod(self.model.shape)

    def on_one_carrier(self, rng: np.random.Generator, count: int, first: int = 0) -> Drops:
        """The drops from number ``first`` on. With taps, each is on a random data subcarrier."""
        drawn = self._draw(rng, count, first)
        if not self.has_taps:
            return self._seen_on(drawn, np.zeros(1))
        layout = self.timeline.layout
        return self._seen_on(drawn, rng.choice(layout.carriers, count)[:, None] / layout.fft_size)

    def across_band(self, rng: np.random.Generator, count: int, first: int, carriers: int) -> Drops:
        """The drops on evenly spread data subcarriers, or on one if the channel is flat."""
        layout = self.timeline.layout
        chosen = evenly_spread(len(layout.data), carriers if self.has_taps else 1)
        cycles = layout.carriers[chosen] / layout.fft_size
        return self._seen_on(self._draw(rng, count, first), cycles)

    def random_places(self, rng: np.random.Generator, count: int) -> Real:
        """``[count, 1]`` times among a sounding's frames, as ``frame_channels`` takes them."""
        if not self.moves:
            return np.zeros((count, 1))
        return rng.random((count, 1)) * self.scenario.waveform.sounding_interval

    def in_frames(
        self, drops: Drops, places: Real, layout: FrameLayout | None = None
    ) -> FrameChannels:
        """As ``frame_channels``. An adaptive link gives the ``layout`` that it chose."""
        timeline = replace(self.timeline, layout=layout) if layout else self.timeline
        return frame_channels(drops, timeline, places, self.noise_variance * self.pilot_error_ratio)

    def reception(
        self,
        drops: Drops,
        places: Real,
        beams: Complex,
        weights: Complex,
        layout: FrameLayout | None = None,
        part: slice = slice(None),
    ) -> Reception:
        """``G F`` for a ``part`` of the drops. ``F`` and ``M`` start with ``[draws, carriers]``."""
        if self.moves:
            channels = self.in_frames(drops, places, layout).of_draws(part)
            return channels.through(beams, weights, self.noise_variance)
        draws, carriers, users, rx, tx = drops.sounded[part].shape
        effective = drops.sounded[part].reshape(draws, carriers, users * rx, tx) @ beams
        return Reception(effective.reshape(draws, carriers, users, rx, -1))

    def sound(
        self, channels: Complex, rng: np.random.Generator, error_rng: np.random.Generator
    ) -> Complex:
        """The transmitter's estimates over ``σ``. ``error_rng`` is for ``link.csi_error_db``."""
        return self.known(self.with_csi_error(channels, error_rng), rng) * self.noise_variance**-0.5

    def with_csi_error(self, channels: Complex, rng: np.random.Generator) -> Complex:
        """The channels with the error of ``link.csi_error_db``."""
        error_db = self.scenario.link.csi_error_db
        if error_db is None:
            return channels
        powers = self.model.user_powers()
        return with_csi_error(channels, error_db, powers, rng, cluster_gains(self.scenario))

    def known(
        self, channels: Complex, rng: np.random.Generator, errors: Real | None = None
    ) -> Complex:
        """The estimates of any channels. ``errors`` broadcasts to their shape."""
        if errors is None:
            return self.estimate(channels, self.pilot_error(rng, channels.shape))
        return channels + complex_noise(rng, channels.shape, self.noise_variance) * np.sqrt(errors)

    def pilot_error(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Complex | None:
        """The error of least-squares estimates, or ``None`` with perfect CSI."""
        if not self.pilot_error_ratio:
            return None
        return complex_noise(rng, shape, self.noise_variance * self.pilot_error_ratio)

    def estimate(self, channels: Complex, pilot_error: Complex | None) -> Complex:
        """The output of ``link.estimator`` for ``[..., ports]`` channels with this error."""
        if pilot_error is None:
            return channels
        least_squares = channels + pilot_error
        # On one subcarrier, the built-in estimators have nothing to add to least squares.
        if not isinstance(self.scenario.link.estimator, Plugin):
            return least_squares
        deviation = self.noise_variance**0.5
        flat = least_squares.reshape(-1, least_squares.shape[-1], 1) / deviation
        estimator = receiver_of(self.scenario).estimator
        better, _ = estimator(flat, np.ones(1, np.int64), self.pilot_error_ratio)
        return better.reshape(least_squares.shape) * deviation

    def receiver_noise(self, weights: Complex, errors: Real | None = None) -> Real:
        """``σ² (1 + ‖M‖² / PILOTS)`` for each ``[..., beams, streams]``; with perfect CSI, ``σ²``.

        A receiver whose estimate is ``G F + E`` is left with ``w − E M s``, of this variance.
        ``errors`` has one variance for each beam.
        """
        if errors is not None:
            return self.noise_variance * (1 + squared(weights).sum(axis=-1) @ errors)
        power = squared(weights).sum(axis=(-2, -1))
        return self.noise_variance * (1 + power * self.pilot_error_ratio)

    def _draw(self, rng: np.random.Generator, count: int, first: int) -> Drop | Complex:
        """The drops if they move, or else just their taps."""
        draw = self.model.drop if self.moves else self.model.draw
        return draw(rng, count, first)

    def _seen_on(self, drawn: Drop | Complex, cycles: Real) -> Drops:
        if isinstance(drawn, Drop):
            return Drops(drawn.response(cycles, self.timeline.sounded_s)[:, 0], drawn, cycles)
        if not self.has_taps:
            return Drops(drawn[:, None, ..., 0], None, cycles)
        return Drops(self.model.response(drawn, cycles), None, cycles)


def lag_noise(lag: Complex, weights: Complex) -> Real:
    """The noise power at one antenna that is caused by an estimate's lag, ``[..., rx, beams]``."""
    return squared(lag @ weights).sum(axis=-1).mean(axis=-1)
