"""Your own channel model: Rayleigh fading, correlated between neighbouring TX antennas.

pdma rate paper-3x5 --set channel.model=baseband.examples.own_channel:correlated
"""

import numpy as np

import baseband as bb


def correlated(rng, users, rx, tx):
    """One draw, [users, rx, tx], of unit mean power. Draw from rng alone, so that seeds repeat."""
    correlation = 0.7 ** abs(np.subtract.outer(range(tx), range(tx)))
    white = rng.normal(size=(users, rx, tx, 2)) @ [1, 1j] / np.sqrt(2)
    return white @ np.linalg.cholesky(correlation).T


if __name__ == "__main__":
    scenario = bb.load_scenario("paper-3x5", {"channel.model": correlated})
    for user in bb.run_link(scenario, frames=4).users:
        print(f"user {user.user}: BER {user.ber:.1e}")
