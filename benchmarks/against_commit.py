"""This checkout beside an earlier commit, on the same jobs in the same run.

The two take turns, so that a machine whose speed drifts favours neither. Figures are medians of
CPU time on one thread, after a first round that compiles the kernels.

With `--compile`, whole commands are timed instead: each with an empty cache of kernels, less the
same command run again. That is by the clock, since compiling uses two cores, which must be idle.

    python benchmarks/against_commit.py COMMIT [--rounds 11] [--only decode,run] [--compile]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parents[1]

# Only public names, so that any release can run it.
JOBS = """
import inspect, json, os, sys, time
import baseband as bb, hw, numpy as np
from baseline import read_and_transform

def recording():
    if not os.path.exists(sys.argv[1]):
        bb.run_link("pluto-2x3", frames=130, record=sys.argv[1])
    return sys.argv[1]
one = {"workers": 1} if "workers" in inspect.signature(bb.decode_capture).parameters else {}
fixed = bb.load_scenario("pluto-2x3", ["pattern.power=fixed-ratio"])
multipath = bb.load_scenario("paper-3x5", ["channel.model=multipath"])
def emulate(model, **faults):
    channel, impairments = hw.ChannelSettings(model=model), hw.Impairments(**faults)
    emulator = hw.Emulator(16, 5, 4, channel=channel, impairments=impairments)
    for _ in range(4):
        emulator.next_block()
        emulator.transmit(np.full((16, 12_480), 0.1, np.complex64))
        emulator.receive(25_016)
jobs = {
    "still, emulator": lambda: emulate("rayleigh", clock_ppm=20),
    "still, one clock": lambda: emulate("rayleigh"),
    "still, multipath": lambda: emulate("multipath", clock_ppm=20),
    "still, multipath sweep": lambda: bb.ber_sweep(multipath, 20, vectors=500_000, workers=1),
    "sweep, paper-3x7": lambda: bb.ber_sweep("paper-3x7", "10,30", vectors=2_000_000, workers=1),
    "sweep, estimated CSI": lambda: bb.ber_sweep("paper-3x5", 20, vectors=3_000_000, workers=1),
    "decode, pluto-2x3": lambda: bb.decode_capture(recording(), **one),
    "decode, its baseline": lambda: read_and_transform(f"{recording()}/run.sigmf-data"),
    "run, pluto-2x3": lambda: bb.run_link("pluto-2x3", frames=10),
    "run, 100 fixed-ratio": lambda: bb.run_link(fixed, frames=100),
    "frames, 40 of paper-3x5": lambda: bb.run_link("paper-3x5", frames=40),
    "compare, pluto-2x3": lambda: bb.compare_schemes("pluto-2x3", "5,25", frames=40, workers=1),
    "compare, tdma": lambda: bb.compare_schemes("pluto-2x3", "5,25", schemes="tdma", workers=1),
    "rate, sum-rate": lambda: bb.rate_study({"pattern": {"power": "sum-rate"}}, 4000),
}
print(json.dumps(list(jobs)), flush=True)
for name in sys.stdin:
    start = time.process_time()
    jobs[name.strip()]()
    print(time.process_time() - start, flush=True)
"""
COMMANDS = {
    "run, pluto-2x3": "run pluto-2x3 --frames 2",
    "run, fixed-ratio": "run pluto-2x3 --frames 2 --set pattern.power=fixed-ratio",
    "frames, paper-3x5": "run paper-3x5 --frames 2",
    "decode, pluto-2x3": "decode captures/run-2x3",
    "ber, paper-3x7": "ber paper-3x7 --snr 10 --vectors 10000 --workers 1",
}


def environment(checkout: Path) -> dict[str, str]:
    paths = os.pathsep.join([str(checkout), str(ROOT / "benchmarks")])
    return os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}


class Tree:
    """A process that runs jobs on one checkout."""

    def __init__(self, path: Path, recording: Path) -> None:
        env = environment(path)
        command, pipe = [sys.executable, "-c", JOBS, str(recording)], subprocess.PIPE
        self._child = subprocess.Popen(
            command, cwd=path, env=env, stdin=pipe, stdout=pipe, text=True
        )
        self.jobs = json.loads(self._child.stdout.readline())

    def seconds(self, job: str) -> float:
        print(job, file=self._child.stdin, flush=True)
        return float(self._child.stdout.readline())


class FirstRuns:
    """Times how much longer a command of one checkout takes when it must compile."""

    jobs = tuple(COMMANDS)

    def __init__(self, path: Path) -> None:
        self._path = path

    def seconds(self, job: str) -> float:
        with tempfile.TemporaryDirectory() as cache:
            return self._run(job, cache) - self._run(job, cache)

    def _run(self, job: str, cache: str) -> float:
        command = [sys.executable, "-m", "baseband", *COMMANDS[job].split()]
        env = environment(self._path) | {"NUMBA_CACHE_DIR": cache}
        start = time.perf_counter()
        subprocess.run(command, cwd=self._path, env=env, check=True, capture_output=True)
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, help="11 by default, and 3 with --compile")
    parser.add_argument("--only", default="", help="the jobs that begin with one of these words")
    parser.add_argument("--compile", action="store_true")
    options = parser.parse_args()
    count, unused = (options.rounds or 3, 0) if options.compile else (options.rounds or 11, 1)
    with tempfile.TemporaryDirectory() as folder:
        earlier = Path(folder, "earlier")
        subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, earlier], check=True)
        subprocess.run(["git", "-C", earlier, "checkout", "-q", options.commit], check=True)
        trees = [
            FirstRuns(path) if options.compile else Tree(path, Path(folder, "recording"))
            for path in (earlier, ROOT)
        ]
        unit = "seconds" if options.compile else "CPU seconds"
        print(f"{unit:24}{options.commit[:10]:>10}{'this':>10}{'ratio':>8}   range")
        for job in trees[0].jobs:
            if not job.startswith(tuple(options.only.split(","))):
                continue
            rounds = [[tree.seconds(job) for tree in trees] for _ in range(unused + count)][unused:]
            before, after = (median(column) for column in zip(*rounds, strict=True))
            ratios = sorted(this / that for that, this in rounds)
            spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
            print(
                f"{job:24}{before:10.3f}{after:10.3f}{median(ratios):8.2f}   {spread}", flush=True
            )


if __name__ == "__main__":
    main()
