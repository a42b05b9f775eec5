"""The LDPC decoder beside Sionna's, at k = 1024 and n = 2048, on one core.

Both decode the same LLRs (BPSK in AWGN) with at most 20 iterations. Sionna's stock decoder floods
and always runs all 20. Ours is layered and stops early, so it is also timed on noise, where it
cannot stop, and its BLER is also taken at 10 iterations. Needs the extra `benchmark`, and
about five minutes, nearly all of them Sionna's.

    python benchmarks/ldpc.py [--blocks 2000]
"""

import argparse
import sys
import time
from collections.abc import Callable

import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from baseband.coding.decoder import ldpc_decode
from baseband.coding.encoder import ldpc_encode
from baseband.coding.graph import ldpc_code

K, N = 1024, 2048
CODE = ldpc_code(K, N)
EB_N0_DB = np.array([1.0, 1.2, 1.4, 1.6, 1.8])
TARGET_BLER = 1e-2

Decoder = Callable[[np.ndarray], np.ndarray]


def sionna_decoder(rule: str) -> Decoder:
    decoder = LDPC5GDecoder(LDPC5GEncoder(K, N), cn_update=rule, num_iter=20)

    def decode(llrs: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            return decoder(torch.from_numpy(-llrs)).numpy()  # its LLRs are ln P(1) / P(0)

    return decode


def received(blocks: int, eb_n0_db: float) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(1)
    bits = rng.integers(0, 2, (blocks, K), dtype=np.uint8)
    variance = N / (2 * K * 10 ** (eb_n0_db / 10))
    heard = 1.0 - 2.0 * ldpc_encode(bits, CODE) + rng.normal(0, variance**0.5, (blocks, N))
    return bits, (2 * heard / variance).astype(np.float32)


def in_batches(decode: Decoder, llrs: np.ndarray, batch: int) -> np.ndarray:
    return np.concatenate([decode(llrs[at : at + batch]) for at in range(0, len(llrs), batch)])


def needed_db(blers: np.ndarray) -> float:
    """The Eb/N0 at which the curve, straight between points in log BLER, meets the target."""
    seen = blers > 0
    logs, levels = -np.log(blers[seen]), EB_N0_DB[seen]
    return float(np.interp(-np.log(TARGET_BLER), logs, levels, left=np.nan, right=np.nan))


def mbit_per_s(decode: Decoder, llrs: np.ndarray, batch: int) -> float:
    """Message bits for each second of CPU time, at the best of three passes."""
    decode(llrs[:batch])
    seconds = []
    for _ in range(3):
        start = time.process_time()
        in_batches(decode, llrs, batch)
        seconds.append(time.process_time() - start)
    return len(llrs) * K / min(seconds) / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=2000, help="codewords at each Eb/N0")
    blocks = parser.parse_args().blocks
    torch.set_num_threads(1)

    def ours(llrs: np.ndarray) -> np.ndarray:
        return ldpc_decode(llrs, CODE)

    stock = sionna_decoder("boxplus-phi")
    bits = received(64, 0)[0]
    theirs = LDPC5GEncoder(K, N)(torch.from_numpy(bits).float()).numpy()
    assert np.array_equal(theirs, ldpc_encode(bits, CODE)), "the encoders differ"

    print(f"BLER over {blocks} blocks at Eb/N0 = {EB_N0_DB} dB, and Eb/N0 for {TARGET_BLER}")
    needed = {}
    for name, decode in {
        "Sionna": stock,
        "ours": ours,
        "ours, 10 iterations": lambda llrs: ldpc_decode(llrs, CODE, 10),
    }.items():
        trials = (received(blocks, level) for level in EB_N0_DB)
        blers = np.array([(in_batches(decode, y, 16) != x).any(axis=1).mean() for x, y in trials])
        needed[name] = needed_db(blers)
        print(f"  {name:20}", *(f"{bler:8.1e}" for bler in blers), f"  {needed[name]:.2f} dB")

    if np.isnan(needed["Sionna"]):
        raise SystemExit("too few blocks to find the target BLER; raise --blocks")
    llrs = received(64, needed["Sionna"])[1]
    noise = np.random.default_rng(2).normal(0, 2, llrs.shape).astype(np.float32)
    batches = (4, 16, 64)
    print(f"Mbit/s at {needed['Sionna']:.2f} dB, in batches of {batches}")
    best = {}
    for name, (decode, heard) in {
        "Sionna": (stock, llrs),
        "Sionna, min-sum": (sionna_decoder("minsum"), llrs),
        "ours": (ours, llrs),
        "ours, no early stop": (ours, noise),
    }.items():
        speeds = [mbit_per_s(decode, heard, batch) for batch in batches]
        best[name] = max(speeds)
        print(f"  {name:20}", *(f"{speed:8.2f}" for speed in speeds))

    loss_db = needed["ours"] - needed["Sionna"]
    baseline = max(best["Sionna"], best["Sionna, min-sum"])
    ratio, ratio_at_20 = best["ours"] / baseline, best["ours, no early stop"] / baseline
    print(f"Loss against Sionna: {loss_db:+.2f} dB (goal: at most 0.2)")
    print(
        f"Speed against its best: {ratio:.0f}×, or {ratio_at_20:.0f}× with no early stop (goal: 50)"
    )
    return 0 if loss_db <= 0.2 and ratio_at_20 >= 50 else 1


if __name__ == "__main__":
    sys.exit(main())
