"""Channel estimates at symbol level, where each subcarrier is sounded by itself."""

import numpy as np

from baseband.arrays import Complex
from baseband.scenario.parts import receiver_of
from baseband.scenario.schema import Scenario
from hw.fields import Plugin

# With estimated CSI: the pilot vectors, at full power, for each TX antenna and for each beam.
PILOTS = 16


def flat_estimate(scenario: Scenario, raw: Complex, noise_variance: float) -> Complex:
    """The scenario's estimate, from ``[..., ports]`` least-squares estimates."""
    # On one subcarrier, the built-in estimators have nothing to add to least squares.
    if scenario.link.csi == "perfect" or not isinstance(scenario.link.estimator, Plugin):
        return raw
    deviation = noise_variance**0.5
    flat = raw.reshape(-1, raw.shape[-1], 1) / deviation
    better, _ = receiver_of(scenario).estimator(flat, np.ones(1, np.int64), 1 / PILOTS)
    return better.reshape(raw.shape) * deviation


def pilot_estimate(scenario: Scenario, true: Complex, rng: np.random.Generator) -> Complex:
    """``[..., ports]`` channels over the noise deviation, as ``link.csi`` lets them be known."""
    if scenario.link.csi == "perfect":
        return true
    error = rng.standard_normal((*true.shape, 2)) @ [1, 1j] / np.sqrt(2 * PILOTS)
    return flat_estimate(scenario, true + error, 1.0)
