"""Your own beamformer: each beam with the best ratio of signal to leakage and noise (SLNR).

pdma ber paper-3x5 --grid pattern.beamformer=zf,baseband.examples.own_beamformer:slnr
"""

import numpy as np

import baseband as bb


def slnr(channels):
    """From G, [..., beams, rx, tx], to F, [..., tx, beams]. The noise has unit variance."""
    beams, rx, tx = channels.shape[-3:]
    adjoint = channels.conj().swapaxes(-1, -2)
    grams = adjoint @ channels
    leakage = grams.sum(axis=-3, keepdims=True) - grams + beams * rx * np.eye(tx)
    matched = np.linalg.solve(leakage, adjoint)
    best = np.linalg.eigh(channels @ matched)[1][..., -1:]
    best = best * np.exp(-1j * np.angle(best[..., :1, :]))  # the same phase on every subcarrier
    return (matched @ best)[..., 0].swapaxes(-1, -2)


if __name__ == "__main__":
    scenario = bb.load_scenario("paper-3x5", {"pattern.beamformer": slnr})
    for user in bb.run_link(scenario, frames=4).users:
        print(f"user {user.user}: BER {user.ber:.1e}")
