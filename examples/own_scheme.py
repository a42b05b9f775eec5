"""A scheme of your own: zero forcing to the users of highest weighted rate, with equal powers.

pdma compare pluto-2x3 --snr 20 --schemes tdma,sdma,baseband.examples.own_scheme:strongest_zf
"""

import numpy as np

import baseband as bb


def strongest_zf(channels, weights):
    """``channels`` is ``[batch, carriers, users, rx, tx]``. The link chooses the rates."""
    batch, _, users, _, tx = channels.shape
    streams = min(users, tx)
    first_antenna = channels[:, :, :, 0]
    utility = weights * np.log2(1 + (abs(first_antenna) ** 2).sum(axis=3)).mean(axis=1)
    owners = np.argsort(-utility, axis=1)[:, :streams]
    chosen = np.take_along_axis(first_antenna, owners[:, None, :, None], axis=2)
    one_beam_each = np.tile(np.eye(streams), (batch, 1, 1, 1))
    return bb.TransmitPlan(np.linalg.pinv(chosen), one_beam_each, owners)


if __name__ == "__main__":
    scenario = bb.load_scenario(
        "pluto-2x3", {"adaptive.scheme": strongest_zf, "channel.snr_db": 20}
    )
    for user in bb.run_link(scenario, frames=8).users:
        print(f"user {user.user}: BER {user.ber:.1e}, {user.goodput_bps / 1e6:.1f} Mbit/s")
