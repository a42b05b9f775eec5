"""Set-ups, and the two judges of a design: its own measure, and the real detector."""

import numpy as np

from baseband.detection.detect import detect
from baseband.precoding.min_ber.bands import split_bands
from baseband.precoding.min_ber.measure import minimise
from baseband.precoding.pattern import pattern_matrix, stream_weights
from baseband.precoding.steering import Steering
from tests.helpers import policy_for
from tests.reference import gaussian, transmit

DETECTORS = ["ml", "sic", "mmse-sic"]


def policy(beams=2, users=3, scheme="pdma", **changes):
    settings = {"bits_per_symbol": (2,) * users, "power": "min-ber", "detector": "ml", **changes}
    return policy_for(pattern_matrix(beams, users, scheme), **settings)


def rayleigh(count, snr_db, carriers=1, users=3, rx=1, tx=2):
    return gaussian(np.random.default_rng(1), count, carriers, users, rx, tx) * 10 ** (snr_db / 20)


def bands_of(channels, plan, policy):
    columns = stream_weights(policy.pattern * 1.0, policy.pattern, policy.streams)[1]
    users = plan.owners[:, np.unique(columns, return_index=True)[1]]
    return split_bands(
        Steering(channels, users, users, lambda _: plan.beams), policy, plan.weights.shape[1]
    )


def measure(channels, plan, policy):
    """``[batch]``."""
    weights = plan.weights.reshape(-1, *plan.weights.shape[2:])
    _, values = minimise(bands_of(channels, plan, policy), np.arange(len(weights)), weights, 1)
    return values.reshape(len(channels), -1).sum(axis=1)


def stream_ber(channel, weights, symbol_bits, stream, detector, vectors):
    """One stream's BER over ``[..., rx, beams]`` channels with unit noise."""
    rng = np.random.default_rng(2)
    labels, received = transmit(rng, channel, weights, 1.0, symbol_bits, vectors)
    detection = detect(received, channel, weights, 1.0, symbol_bits, [stream], detector)
    found = detection.labels[..., 0, :]
    return np.bitwise_count(found ^ labels[..., stream, :]).mean() / symbol_bits[stream]


def mean_ber(channels, plan, policy, vectors=200):
    """Over the streams that are sent. Their modulations must be the same on every channel."""
    symbol_bits = [policy.bits_per_symbol[owner] for owner in plan.owners[0]]
    bers = []
    for stream in np.flatnonzero(plan.weights[0].any(axis=(0, 1))).tolist():
        own = channels[np.arange(len(channels)), :, plan.owners[:, stream]] @ plan.beams
        weights = plan.carrier_weights
        bers.append(stream_ber(own, weights, symbol_bits, stream, policy.detector.name, vectors))
    return np.mean(bers)
