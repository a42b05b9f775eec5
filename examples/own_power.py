"""Your own power policy: a fixed ratio, but only among the users whom a beam reaches.

pdma ber paper-3x5 --grid pattern.power=fixed-ratio,baseband.examples.own_power:no_waste
"""

import numpy as np

import baseband as bb


def no_waste(effective, pattern):
    """From G F, [batch, carriers, users, rx, beams], to amplitudes M, [batch, beams, users]."""
    gains = (abs(effective) ** 2).mean(axis=(1, 3)).swapaxes(1, 2)
    used = (pattern > 0) & (gains > 1e-6 * gains.max(axis=1, keepdims=True))
    position = np.cumsum(used, axis=2)  # of each user on its beam
    return np.sqrt(np.where(used, 0.2**position, 0))


if __name__ == "__main__":
    scenario = bb.load_scenario("paper-3x5", {"pattern.power": no_waste})
    for user in bb.run_link(scenario, frames=4).users:
        print(f"user {user.user}: BER {user.ber:.1e}")
