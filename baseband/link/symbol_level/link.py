"""The symbol-level link's channels, and what the transmitter and the receivers know of them."""

import numpy as np

from baseband.arrays import Complex, Real, evenly_spread, squared
from baseband.precoding.csi_error import with_csi_error
from baseband.scenario.parts import model_of, receiver_of
from baseband.scenario.schema import Scenario, layout_of
from hw.channels.models import frequency_response, spread_out
from hw.fields import Plugin

# With estimated CSI: the pilot vectors, at full power, for each TX antenna and for each beam.
PILOTS = 16


class SymbolLink:
    """One scenario at its ``channel.snr_db``, with unit power radiated.

    This is the one model of CSI at symbol level. With ``link.csi = "estimated"``, every entry of
    the transmitter's ``G`` and of a receiver's ``G F`` has an error of variance ``σ² / PILOTS``.
    The transmitter's ``G`` also has the error of ``link.csi_error_db``.

    Attributes:
        noise_variance: ``σ²``.
        pilot_error_ratio: The variance of an estimate's error over ``σ²``; 0 with perfect CSI.
        has_taps: Whether the channel differs from one subcarrier to the next.
        fading: Whether drops differ in more than their noise.
        snapshots: After how many drops the channels repeat, if they are several from a file.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.model = spread_out(model_of(scenario))
        self.noise_variance = 10 ** (-scenario.channel.snr_db / 10)
        self.pilot_error_ratio = 1 / PILOTS if scenario.link.csi == "estimated" else 0.0
        self.has_taps = len(self.model.tap_powers) > 1
        self.fading = self.model.fading or scenario.link.csi_error_db is not None
        self.snapshots = self.model.period if self.model.fading else None

    def on_one_carrier(self, rng: np.random.Generator, count: int, first: int = 0) -> Complex:
        """The channels ``[count, 1, users, rx, tx]`` from drop ``first`` on.

        A channel with taps is seen on a random data subcarrier.
        """
        taps = self.model.draw(rng, count, first)
        if not self.has_taps:
            return taps[:, None, ..., 0]
        layout = layout_of(self.scenario)
        carriers = rng.choice(layout.carriers, count)[:, None]
        return frequency_response(taps, carriers / layout.fft_size)

    def across_band(
        self, rng: np.random.Generator, count: int, first: int, carriers: int
    ) -> Complex:
        """The same on so many evenly spread data subcarriers, or on one if the channel is flat."""
        layout = layout_of(self.scenario)
        chosen = evenly_spread(len(layout.data), carriers if self.has_taps else 1)
        taps = self.model.draw(rng, count, first)
        return frequency_response(taps, layout.carriers[chosen] / layout.fft_size)

    def sound(
        self, channels: Complex, rng: np.random.Generator, error_rng: np.random.Generator
    ) -> Complex:
        """The transmitter's least-squares estimates. ``error_rng`` is for ``link.csi_error_db``."""
        error_db = self.scenario.link.csi_error_db
        if error_db is not None:
            channels = with_csi_error(channels, error_db, self.model.user_powers(), error_rng)
        return self.measure(channels, rng)

    def measure(self, channels: Complex, rng: np.random.Generator) -> Complex:
        """Least-squares estimates of any channels, from their pilots."""
        error = self.pilot_error(rng, channels.shape)
        return channels if error is None else channels + error

    def pilot_error(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Complex | None:
        """The error of least-squares estimates, or ``None`` with perfect CSI."""
        if not self.pilot_error_ratio:
            return None
        return complex_noise(rng, shape, self.noise_variance * self.pilot_error_ratio)

    def estimate(self, least_squares: Complex) -> Complex:
        """What ``link.estimator`` makes of ``[..., ports]`` least-squares estimates."""
        # On one subcarrier, the built-in estimators have nothing to add to least squares.
        if not self.pilot_error_ratio or not isinstance(self.scenario.link.estimator, Plugin):
            return least_squares
        deviation = self.noise_variance**0.5
        flat = least_squares.reshape(-1, least_squares.shape[-1], 1) / deviation
        estimator = receiver_of(self.scenario).estimator
        better, _ = estimator(flat, np.ones(1, np.int64), self.pilot_error_ratio)
        return better.reshape(least_squares.shape) * deviation

    def for_planning(self, least_squares: Complex) -> Complex:
        """The transmitter's estimates over the noise deviation, as a plan needs them."""
        return self.estimate(least_squares) * self.noise_variance**-0.5

    def receiver_noise(self, weights: Complex) -> Real:
        """``σ² (1 + ‖M‖² / PILOTS)`` for each ``[..., beams, streams]``; with perfect CSI, ``σ²``.

        A receiver whose estimate is ``G F + E`` is left with ``w − E M s``, of this variance.
        """
        power = squared(weights).sum(axis=(-2, -1))
        return self.noise_variance * (1 + power * self.pilot_error_ratio)


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...], variance: float) -> Complex:
    """Circular complex64 Gaussian numbers."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32) * (variance / 2) ** 0.5
    return parts.view(np.complex64)[..., 0]
