"""How fast `pdma ber` is beside Sionna and numpy, how it scales, and whether its noise has tails.

The reference job is `pdma ber paper-3x7`: `sic`, perfect CSI, and a new Rayleigh channel each 1,000
vectors. It is timed as a whole command, start-up included, with its kernels already compiled.
The part `workers` goes by the clock, and needs two idle cores. The others are CPU time on one core.

    pip install '.[benchmark]'
    python benchmarks/ber_speed.py [PART ...] [--vectors 1e7] [--rounds 3]

The parts are `job`, `memory`, `channels`, `workers`, `ml` and `tails`. The rivals take turns, and
figures are medians over the rounds. Without Sionna, its rows are left out.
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
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.stats import norm
from threadpoolctl import threadpool_limits

from baseband import ber_sweep, detect, load_scenario
from baseband.modulation.qam import constellation, labels_to_bits
from baseband.precoding.beamformers import zf_beams
from baseband.precoding.pattern import fixed_ratio_power, pattern_matrix

ROOT = Path(__file__).parents[1]
BLOCK = 1000
TAIL_BER = 1e-7
PARTS = ("job", "memory", "channels", "workers", "ml", "tails")

# A child's peak memory includes that of the process it was forked from, so a small one starts it.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
seconds = time.perf_counter() - start
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(seconds, used.ru_utime + used.ru_stime, used.ru_maxrss, file=sys.stderr)
"""


class Job(NamedTuple):
    vectors: int
    seconds: float
    cpu_seconds: float
    counting_seconds: float
    peak_mb: float
    errors: list[list[int]]


def command(*arguments: object) -> Job:
    """Run `pdma ber paper-3x7` in a new process."""
    words = [sys.executable, "-m", "baseband", "ber", "paper-3x7", "--json", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as cache:  # nothing to resume from
        env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "XDG_CACHE_HOME": cache}
        env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        done = subprocess.run(
            [sys.executable, "-c", LAUNCHER, *words, "--overwrite"], cwd=ROOT,
            env=env | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True, check=True,
        )  # fmt: skip
    points = json.loads(done.stdout)["points"]
    seconds, cpu_seconds, peak_kb = map(float, done.stderr.split()[-3:])
    vectors, counting = (sum(point[key] for point in points) for key in ("vectors", "seconds"))
    errors = [[user["errors"] for user in point["users"]] for point in points]
    return Job(vectors, seconds, cpu_seconds, counting, peak_kb / 1024, errors)


def cpu_rate(*arguments: object) -> float:
    job = command("--workers", 1, *arguments)
    return job.vectors / job.cpu_seconds


def in_turn(rivals: dict[str, Callable[[], float]], rounds: int, *baselines: str) -> None:
    """Print each rival's median rate, and its median ratio to the baselines of the same round."""
    rates = [{name: rival() for name, rival in rivals.items()} for _ in range(rounds)]
    for name in rivals:
        rate = median(each[name] for each in rates)
        others = [base for base in baselines if base in rivals and base != name]
        row(name, rate, **{b: rate / median(r[name] / r[b] for r in rates) for b in others})


def rate_of(work: Callable[[], object], vectors: int, seconds: float = 2.0) -> float:
    """Vectors a second: the median over repeats of `work`, after one to warm up."""
    work()
    times: list[float] = []
    while sum(times) < seconds or len(times) < 3:
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return vectors / median(times)


def numpy_noise() -> float:
    """Only the 56 normals that a vector needs, in the faster of the two precisions."""
    rng = np.random.default_rng(1)
    buffers = [np.empty((20 * BLOCK, 56), dtype) for dtype in (np.float32, np.float64)]
    return max(
        rate_of(lambda out=out: rng.standard_normal(dtype=out.dtype, out=out), len(out))
        for out in buffers
    )


def sionna_link(blocks: int, *, sign_slicer: bool) -> float:
    """The same link from Sionna's blocks, but with no SIC: filter, slice and count.

    Sionna's MIMO blocks usually take a channel matrix with each vector. Here they get one for each
    block and broadcast it, so that they solve for a filter once, as `pdma ber` does. For QPSK, the
    signs of I and Q are the bits, so a `sign_slicer` can replace Sionna's demapper. It needs no
    noise variances, so the filter is then one plain product with Sionna's `lmmse_matrix`.
    """
    import torch
    from sionna.phy.channel import AWGN, GenerateFlatFadingChannel
    from sionna.phy.mapping import BinarySource, Demapper, Mapper
    from sionna.phy.mimo import lmmse_equalizer, lmmse_matrix, rzf_precoding_matrix
    from sionna.phy.utils import count_errors

    source, mapper, awgn = BinarySource(), Mapper("qam", 2), AWGN()
    demapper = Demapper("maxlog", "qam", 2, hard_out=True)
    fading = GenerateFlatFadingChannel(16, 7 * 4)
    pattern = pattern_matrix(3, 7)
    weights = torch.tensor(np.sqrt(fixed_ratio_power(pattern)), dtype=torch.complex64)
    noise = torch.tensor(0.01)
    covariance = noise * torch.eye(4, dtype=torch.complex64)
    users, first_beam = torch.arange(7), torch.tensor(pattern.argmax(axis=0))

    def signs(symbols: torch.Tensor) -> torch.Tensor:
        return (torch.view_as_real(symbols) < 0).flatten(-2).float()

    probe = awgn(mapper(source([BLOCK, 14])), 1.0)
    if not torch.equal(signs(probe), demapper(probe, noise)):
        raise SystemExit("the sign slicer and Sionna's demapper disagree")

    def work() -> object:
        channel = fading(blocks)
        beams = rzf_precoding_matrix(channel[:, :12]).reshape(blocks, 16, 3, 4).sum(-1)
        beams = beams / beams.norm(dim=1, keepdim=True)
        steered = (channel @ beams).reshape(blocks, 1, 7, 4, 3)
        bits = source([blocks, BLOCK, 14])
        clean = mapper(bits) @ (steered[:, 0] @ weights).reshape(blocks, 28, 7).mT
        received = awgn(clean, noise).reshape(blocks, BLOCK, 7, 4)
        if sign_slicer:
            filters = lmmse_matrix(steered[:, 0], covariance)[:, users, first_beam]
            return count_errors(bits, signs(torch.einsum("bvur,bur->bvu", received, filters)))
        estimate, _ = lmmse_equalizer(received, steered, covariance)
        return count_errors(bits, demapper(estimate[:, :, users, first_beam], noise))

    return rate_of(work, blocks * BLOCK, seconds=1.0)


def fastest_sionna(*, sign_slicer: bool) -> float:
    """Sionna's rate at its best batch size."""
    return max(sionna_link(blocks, sign_slicer=sign_slicer) for blocks in (8, 32, 64))


def ml_beside_sionna() -> None:
    """Users 4 and 5 of `paper-3x5`, with all 1,024 hypotheses, at 25 dB on the same samples."""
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
    print(f"{name:38} {rate / 1e6:7.4f} M vectors/s{ratios}", flush=True)


def whole_job(vectors: int, rounds: int) -> None:
    print(f"\nthe whole command: long ({vectors:.0e} vectors a point), and with its default rule")
    rivals = {}
    if find_spec("sionna"):
        rivals["Sionna, sign slicer"] = partial(fastest_sionna, sign_slicer=True)
        rivals["Sionna, demapper"] = partial(fastest_sionna, sign_slicer=False)
    rivals["numpy's noise"] = numpy_noise
    rivals["pdma ber, long"] = partial(cpu_rate, "--vectors", vectors)
    rivals["pdma ber, default"] = cpu_rate
    in_turn(rivals, rounds, "Sionna, sign slicer", "numpy's noise")


def memory() -> None:
    peaks = [command("--workers", 1, "--vectors", vectors).peak_mb for vectors in (3e5, 3e6)]
    print(f"\npeak memory: {peaks[0]:.0f} MB, and {peaks[1]:.0f} MB at ten times the vectors")


def new_channels() -> None:
    print("\na new channel for every vector, without start-up")
    scenario, vectors = load_scenario("paper-3x7", {"channel.block": 1}), 20_480
    row("pdma ber", rate_of(partial(ber_sweep, scenario, 20, vectors=vectors, workers=1), vectors))


def two_workers(vectors: int, rounds: int) -> None:
    """By the clock. Two commands with half the job each are the most that two cores can give."""
    print(f"\n{vectors:.0e} vectors a point, by the clock")
    jobs: list[Job] = []

    def rate(workers: int) -> float:
        jobs.append(command("--vectors", vectors, "--workers", workers))
        return jobs[-1].vectors / jobs[-1].seconds

    def halves() -> float:
        half = partial(command, "--vectors", vectors // 2, "--workers")
        with ThreadPoolExecutor(2) as both:
            pair = list(both.map(half, (1, 1)))
        return sum(job.vectors for job in pair) / max(job.seconds for job in pair)

    rivals = {"one worker": partial(rate, 1), "two workers": partial(rate, 2)}
    in_turn(rivals | {"two commands": halves}, rounds, "one worker")
    idle = median(job.seconds - job.counting_seconds / 2 for job in jobs[1::2])
    print(f"each of two workers spent {idle:.1f} s on other things than counting")
    print(f"the errors are the same: {all(job.errors == jobs[0].errors for job in jobs)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--vectors", type=float, default=1e7, help="for each of the 16 points")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    parts, vectors = options.parts or PARTS, int(options.vectors)
    if not set(parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    if sionna := find_spec("sionna") is not None:
        import torch

        torch.set_num_threads(1)
        torch.set_grad_enabled(False)

    command("--vectors", 1, "--workers", 1)  # compiles the kernels
    if "job" in parts:
        whole_job(vectors, options.rounds)
    if "memory" in parts:
        memory()
    if "channels" in parts:
        new_channels()
    if "workers" in parts:
        two_workers(vectors // 2, options.rounds)
    if "ml" in parts and sionna:
        ml_beside_sionna()
    if "tails" in parts:
        tails(600 * vectors)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
