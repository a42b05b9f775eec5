"""The paper's flat model up to the receivers: channels, what is known of them, and the plan."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.experiments.flat_estimates import PILOTS, flat_estimate
from baseband.kernels.jit import kernel
from baseband.kernels.side_by_side import BLOCKS, gather, scatter, wide_space, widened
from baseband.precoding.csi_error import with_csi_error
from baseband.precoding.plan import TransmitPlan
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.schema import Scenario, layout_of
from hw.channels.models import frequency_response, spread_out


class FlatLink:
    """One scenario at its ``channel.snr_db``, for every method at symbol level.

    Attributes:
        fading: Whether blocks differ in more than their noise.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._estimated = scenario.link.csi == "estimated"
        policy = policy_of(scenario)
        form = policy.beamformer.compiled or policy.beamformer.form
        self.policy = replace(policy, beamformer=replace(policy.beamformer, form=form))
        self.model = spread_out(model_of(scenario))
        self.noise_variance = 10 ** (-scenario.channel.snr_db / 10)
        self._flat = len(self.model.tap_powers) == 1
        self.fading = self.model.fading or not self._flat or scenario.link.csi_error_db is not None

    def channels(self, rng: np.random.Generator, count: int, first: int = 0) -> Complex:
        """``[count, users, rx, tx]``. A channel with taps is seen on a random data subcarrier."""
        taps = self.model.draw(rng, count, first)
        if self._flat:
            return taps[..., 0]
        layout = layout_of(self._scenario)
        carriers = rng.choice(layout.carriers, count)[:, None]
        return frequency_response(taps, carriers / layout.fft_size)[:, 0]

    def sounded(self, channels: Complex, rng: np.random.Generator) -> Complex:
        """The transmitter's least-squares estimates, with the error of ``link.csi_error_db``."""
        if (error_db := self._scenario.link.csi_error_db) is not None:
            powers = self.model.user_powers()
            channels = with_csi_error(channels[:, None], error_db, powers, rng)[:, 0]
        error = self.pilot_error(rng, channels.shape)
        return channels if error is None else channels + error

    def transmit(self, channels: Complex, sounded: Complex) -> tuple[TransmitPlan, Complex]:
        """The plan for what was sounded, and the true ``G F``, ``[users, count, rx, beams]``."""
        known = self.estimate(sounded)[:, None] * self.noise_variance**-0.5
        plan = feasible_plan(known, self.policy)
        count, users, rx, tx = channels.shape
        rows = np.require(channels, requirements=("C", "W")).reshape(count, users * rx, tx)
        beams = np.require(plan.beams[:, 0], np.complex128, ("C", "W"))
        effective = np.empty((users, count, rx, beams.shape[2]), np.complex128)
        _effective_channels(rows, beams, wide_space(*beams.shape[1:]), wide_space(tx), effective)
        return plan, effective

    def pilot_error(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Complex | None:
        """The error of least-squares estimates, or ``None`` with perfect CSI."""
        if not self._estimated:
            return None
        return gaussian(rng, shape, self.noise_variance / PILOTS)

    def estimate(self, least_squares: Complex) -> Complex:
        """What ``link.estimator`` makes of least-squares estimates."""
        return flat_estimate(self._scenario, least_squares, self.noise_variance)

    def noise_with_estimate(self, weights: Complex) -> Real:
        """The noise that a receiver allows for. The error of its own estimate is part of it."""
        if not self._estimated:
            return np.full(len(weights), self.noise_variance)
        return self.noise_variance * (1 + squared(weights).sum(axis=(1, 2)) / PILOTS)


@kernel
def _effective_channels(
    rows: Complex, beams: Complex, beam_space: Real, row_space: Real, effective: Complex
) -> None:
    """Fill ``effective`` with each user's ``G F``, from the ``rows`` of all users' ``G``."""
    f, g = widened(beam_space), widened(row_space)
    users, blocks, rx, count = effective.shape
    tx = len(g)
    for first in range(0, blocks, BLOCKS):
        for port in range(tx):
            for beam in range(count):
                f[port, beam] = gather(beams, first, port * count + beam)
        for row in range(users * rx):
            for port in range(tx):
                g[port] = gather(rows, first, row * tx + port)
            for beam in range(count):
                entry = 0j
                for port in range(tx):
                    entry += g[port] * f[port, beam]
                scatter(effective[row // rx], first, row % rx * count + beam, entry)


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], variance: float) -> Complex:
    """Circular complex64 Gaussian numbers."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32) * (variance / 2) ** 0.5
    return parts.view(np.complex64)[..., 0]


def equal_rows(table: Integer) -> Iterator[Integer]:
    """The numbers of the rows of each set of equal rows."""
    left = np.arange(len(table))
    while len(left):
        alike = (table[left] == table[left[0]]).all(axis=1)
        yield left[alike]
        left = left[~alike]
