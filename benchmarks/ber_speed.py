"""How fast `pdma ber` is beside numpy and Sionna, how it scales, and whether its noise has tails.

The reference job is `pdma ber paper-3x7`: `sic`, perfect CSI, and a new Rayleigh channel each 1,000
vectors. It is timed as a whole command, start-up included, with its kernels already compiled.
Everything but the two-worker row runs on one thread. Use a machine that is doing nothing else.

    pip install '.[benchmark]'
    python benchmarks/ber_speed.py [--vectors 3e7]

It takes about four minutes. Without Sionna, its rows are left out.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.stats import norm
from threadpoolctl import threadpool_limits

from baseband.detection.detect import detect
from baseband.experiments.ber.sweep import ber_sweep
from baseband.modulation.qam import constellation, labels_to_bits
from baseband.precoding.beamformers import zf_beams
from baseband.precoding.pattern import fixed_ratio_power, pattern_matrix

BLOCK = 1000
TAIL_BER = 1e-7

# A child's peak memory includes that of the process it was forked from, so a small one starts it.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
seconds = time.perf_counter() - start
print(seconds, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
"""


class Job(NamedTuple):
    rate: float
    seconds: float
    peak_mb: float
    errors: list[list[int]]


def command(*arguments: object) -> Job:
    """Run `pdma ber paper-3x7` in a process of its own."""
    words = [sys.executable, "-m", "baseband", "ber", "paper-3x7", "--json", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as cache:  # nothing to resume from
        done = subprocess.run(
            [sys.executable, "-c", LAUNCHER, *words, "--overwrite"],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "XDG_CACHE_HOME": cache},
            capture_output=True, text=True, check=True,
        )  # fmt: skip
    points = json.loads(done.stdout)["points"]
    seconds, peak_kb = map(float, done.stderr.split()[-2:])
    vectors = sum(point["vectors"] for point in points)
    errors = [[user["errors"] for user in point["users"]] for point in points]
    return Job(vectors / seconds, seconds, peak_kb / 1024, errors)


def rate_of(work: Callable[[], object], vectors: int, seconds: float = 2.0) -> float:
    """Vectors a second: the median over repeats of `work`, after one to warm up."""
    work()
    times: list[float] = []
    while sum(times) < seconds or len(times) < 3:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return vectors / median(times)


def numpy_noise() -> float:
    """Only the 56 normals that a vector needs, in the faster of the two precisions."""
    rng = np.random.default_rng(1)
    buffers = [np.empty((20 * BLOCK, 56), dtype) for dtype in (np.float32, np.float64)]
    return max(
        rate_of(lambda out=out: rng.standard_normal(dtype=out.dtype, out=out), len(out))
        for out in buffers
    )


def sionna_link(blocks: int, *, shared_filter: bool) -> float:
    """The same link from Sionna's stock blocks, but with no SIC: filter, slice and count.

    Its MIMO blocks take a channel matrix with each vector. With `shared_filter` they get one for
    each block instead and broadcast it, so that they solve for a filter once, as `pdma ber` does.
    """
    import torch
    from sionna.phy.channel import AWGN, ApplyFlatFadingChannel, GenerateFlatFadingChannel
    from sionna.phy.mapping import BinarySource, Demapper, Mapper
    from sionna.phy.mimo import lmmse_equalizer, rzf_precoding_matrix
    from sionna.phy.utils import count_errors

    source, mapper, awgn = BinarySource(), Mapper("qam", 2), AWGN()
    demapper = Demapper("maxlog", "qam", 2, hard_out=True)
    apply_channel = ApplyFlatFadingChannel()
    fading = GenerateFlatFadingChannel(16, 7 * 4)
    pattern = pattern_matrix(3, 7)
    weights = torch.tensor(np.sqrt(fixed_ratio_power(pattern)), dtype=torch.complex64)
    noise = torch.tensor(0.01)
    covariance = noise * torch.eye(4, dtype=torch.complex64)
    users, first_beam = torch.arange(7), torch.tensor(pattern.argmax(axis=0))

    def work() -> object:
        channel = fading(blocks)
        beams = rzf_precoding_matrix(channel[:, :12]).reshape(blocks, 16, 3, 4).sum(-1)
        beams = beams / beams.norm(dim=1, keepdim=True)
        steered = (channel @ beams).reshape(blocks, 1, 7, 4, 3)
        bits = source([blocks, BLOCK, 14])
        symbols = mapper(bits)
        if shared_filter:
            clean = symbols @ (steered[:, 0] @ weights).reshape(blocks, 28, 7).mT
            received = awgn(clean, noise)
        else:
            steered = steered.expand(blocks, BLOCK, 7, 4, 3)
            each = steered.reshape(blocks, BLOCK, 28, 3)
            received = apply_channel(symbols @ weights.T, each, noise)
        received = received.reshape(blocks, BLOCK, 7, 4)
        estimate, _ = lmmse_equalizer(received, steered, covariance)
        return count_errors(bits, demapper(estimate[:, :, users, first_beam], noise))

    return rate_of(work, blocks * BLOCK)


def ml_beside_sionna() -> None:
    """Users 4 and 5 of `paper-3x5`, who hear all 1,024 hypotheses, at 25 dB on the same samples."""
    import torch
    from sionna.phy.mimo import MaximumLikelihoodDetector

    rng, noise = np.random.default_rng(2), 10**-2.5

    def gaussian(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)

    channels = gaussian(1, 5, 4, 16)
    channel = (channels[:, 3:] @ zf_beams(channels[:, :3])[:, None])[0]
    weights = np.sqrt(fixed_ratio_power(pattern_matrix(3, 5)))
    symbols = constellation(2)[rng.integers(4, size=(5, BLOCK))]
    received = channel @ weights @ symbols + np.sqrt(noise) * gaussian(2, 4, BLOCK)
    received = received.astype(np.complex64)

    def ours(streams: list[int]) -> np.ndarray:
        return detect(received, channel, weights, noise, [2] * 5, streams, "ml").labels

    stock = MaximumLikelihoodDetector("bit", "maxlog", 5, "qam", 2, hard_out=True)
    y = torch.tensor(received).mT.contiguous()
    h = torch.tensor(channel @ weights, dtype=torch.complex64)[:, None]
    covariance = noise * torch.eye(4, dtype=torch.complex64)

    def theirs(piece: int) -> np.ndarray:
        return torch.cat([stock(part, h, covariance) for part in y.split(piece, dim=1)], 1).numpy()

    every = list(range(5))
    decided = labels_to_bits(ours(every), 2).reshape(2, 5, BLOCK, 2).swapaxes(1, 2)
    base = max(rate_of(lambda n=n: theirs(n), 2 * BLOCK, 1) for n in (50, 250, 1000))
    print(f"\nml on paper-3x5, one receiver; {np.mean(decided == theirs(250)):.2%} of bits agree")
    row("Sionna's MaximumLikelihoodDetector", base)
    row(
        "ml, all five streams as Sionna gives", rate_of(lambda: ours(every), 2 * BLOCK), Sionna=base
    )
    row("ml, the user's own stream", rate_of(lambda: ours([3]), 2 * BLOCK), Sionna=base)


def tails(vectors: float) -> None:
    array = {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}
    scenario = {
        "array": array,
        "link": {"csi": "perfect"},
        "channel": {"model": "awgn", "block": 10_000},
    }
    snr_db = 20 * np.log10(norm.isf(TAIL_BER))
    (user,) = ber_sweep(scenario, snr_db, vectors=int(vectors)).points[0].users
    print(
        f"\nQPSK in AWGN at {snr_db:.2f} dB: {user.errors} errors in {user.bits:.1e} bits, BER "
        f"{user.ber:.3e} ({user.ber_low:.3e} to {user.ber_high:.3e}); theory {TAIL_BER:.3e}"
    )


def row(name: str, rate: float, **baselines: float) -> None:
    ratios = "".join(f"  {rate / base:7.2f} × {key}" for key, base in baselines.items())
    print(f"{name:52} {rate / 1e6:7.3f} M vectors/s{ratios}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--vectors", type=float, default=3e7, help="for each of the 16 points")
    vectors = int(parser.parse_args().vectors)
    sionna = find_spec("sionna") is not None
    if sionna:
        import torch

        torch.set_num_threads(1)
        torch.set_grad_enabled(False)

    command("--vectors", 1, "--workers", 1)  # compiles the kernels
    baselines = {"numpy": numpy_noise()}
    row("numpy's standard_normal alone", baselines["numpy"])
    if sionna:
        for key, shared, name in (
            ("Sionna", False, "Sionna's stock blocks, without SIC"),
            ("shared", True, "the same, with one shared filter for each block"),
        ):
            baselines[key] = max(sionna_link(n, shared_filter=shared) for n in (2, 8, 32))
            row(name, baselines[key])
    one = command("--vectors", vectors, "--workers", 1)
    row(f"--vectors {vectors:.0e} --workers 1 ({one.seconds:.1f} s)", one.rate, **baselines)
    short = command("--workers", 1)
    row(f"default stop rule, --workers 1 ({short.seconds:.1f} s)", short.rate, **baselines)
    two = command("--vectors", vectors, "--workers", 2)
    row(f"--vectors {vectors:.0e} --workers 2 ({two.seconds:.1f} s)", two.rate, one=one.rate)
    print(f"one and two workers count the same errors: {one.errors == two.errors}")
    with ThreadPoolExecutor(2) as both:  # the most that this machine's two cores can give
        pair = list(both.map(lambda _: command("--vectors", vectors // 2, "--workers", 1), (1, 2)))
    row("two separate one-worker commands at once", sum(job.rate for job in pair), one=one.rate)
    tenth = command("--vectors", vectors // 10, "--workers", 1)
    print(f"peak memory: {tenth.peak_mb:.0f} MB, and {one.peak_mb:.0f} MB at ten times the vectors")
    if sionna:
        ml_beside_sionna()
    tails(200 * vectors)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
