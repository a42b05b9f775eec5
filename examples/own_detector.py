"""Your own detector: a search of all symbol vectors, with max-log LLRs for a coded link.

pdma run pluto-1x2 --set link.detector=baseband.examples.own_detector:max_log
"""

import numpy as np

import baseband as bb

NAMES = {1: "bpsk", 2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}


def max_log(received, channel, weights, noise_variance, bits_per_symbol, wanted, soft=False):
    """Compare each received vector with every hypothesis: one label for each stream."""
    sizes = [2**count for count in bits_per_symbol]
    labels = np.indices(sizes, np.uint8).reshape(len(sizes), -1)  # [streams, hypotheses]
    bits = [bb.labels_to_bits(labels[s][:, None], count) for s, count in enumerate(bits_per_symbol)]
    points = np.array([bb.modulate(each.ravel(), NAMES[each.shape[1]]) for each in bits])
    residual = received[..., None] - (channel @ weights @ points)[..., None, :]
    metric = (abs(residual) ** 2).sum(axis=-3) / np.asarray(noise_variance)[..., None, None]
    best = metric.argmin(axis=-1)  # [..., vectors]
    decided = np.stack([labels[s][best] for s in wanted], axis=-2)
    symbols = np.stack([points[s][best] for s in wanted], axis=-2)  # hard decisions
    variance = np.ones(decided.shape[:-1])
    if not soft:
        return bb.Detection(decided, symbols, variance)
    llrs = np.zeros((*decided.shape, max(bits_per_symbol[s] for s in wanted)))
    for index, stream in enumerate(wanted):
        for bit, is_one in enumerate(bits[stream].T == 1):
            llrs[..., index, :, bit] = metric[..., is_one].min(-1) - metric[..., ~is_one].min(-1)
    return bb.Detection(decided, symbols, variance, llrs)


if __name__ == "__main__":
    scenario = bb.load_scenario("pluto-1x2", {"link.detector": max_log, "link.code": "ldpc"})
    for user in bb.run_link(scenario, frames=4).users:
        print(f"user {user.user}: BER {user.ber:.1e}")
