"""A scheme that only chooses who decodes what. The link finds the beams, powers and rates.

pdma compare pluto-2x3 --schemes sdma,pdma,baseband.examples.own_decoding_scheme:near_cancels
"""

import numpy as np

import baseband as bb


def near_cancels(channels, weights, context):
    """The strongest user cancels all others, who cancel nothing. The link takes the best plan."""
    gains = (abs(channels[0]) ** 2).sum(axis=(0, 2, 3))
    owners = np.argsort(gains)  # one stream each, and the weakest user's is decoded first
    decoders = np.zeros((len(owners), len(gains)), bool)
    decoders[:, owners[-1]] = True
    return [context.optimise(owners, decoders), *context.plans("sdma")]


if __name__ == "__main__":
    # Two far users on different beams, and a near user between them whom both beams reach.
    scenario = bb.load_scenario(
        {
            "array": {"tx_antennas": 2, "rx_antennas": 1, "users": 3},
            "channel": {
                "model": "rician",
                "k_factor_db": 20,
                "user_angle_deg": [-28, 32, 7],
                "user_gain_db": [-27.5, -31.5, 0],
            },
        },
        {"adaptive.scheme": near_cancels, "channel.snr_db": 35},
    )
    for user in bb.run_link(scenario, frames=8).users:
        print(f"user {user.user}: BER {user.ber:.1e}, {user.goodput_bps / 1e6:.1f} Mbit/s")
