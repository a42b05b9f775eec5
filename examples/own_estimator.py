"""Your own channel estimator: a Wiener filter for multipath within ±4 samples.

pdma run pluto-2x3 --set link.estimator=baseband.examples.own_estimator:wiener
"""

import numpy as np

import baseband as bb

SPREAD = 8 / 128  # of the FFT's length


def wiener(estimate, subcarriers, variance):
    """From the least-squares estimate, [..., carriers], to a better one of the same shape."""
    power = max(np.mean(abs(estimate) ** 2) - variance, variance)
    correlation = power * np.sinc(SPREAD * np.subtract.outer(subcarriers, subcarriers))
    noisy = correlation + variance * np.eye(len(subcarriers))
    return estimate @ np.linalg.solve(noisy, correlation)


if __name__ == "__main__":
    scenario = bb.load_scenario("pluto-2x3", {"link.estimator": wiener})
    for user in bb.run_link(scenario, frames=4).users:
        print(f"user {user.user}: BER {user.ber:.1e}")
