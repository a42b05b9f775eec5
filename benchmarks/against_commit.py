"""This checkout beside an earlier commit, on the same jobs in the same run.

The two take turns, so that a machine whose speed drifts favours neither. Figures are medians of
CPU time on one thread, after a first round that compiles the kernels.

    python benchmarks/against_commit.py COMMIT [--rounds 11]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median, quantiles

ROOT = Path(__file__).parents[1]

# Only public names, so that any release can run it.
JOBS = """
import json, os, sys, time
import baseband as bb

folder = sys.argv[1]
if not os.path.exists(folder):
    bb.run_link("pluto-2x3", frames=130, record=folder)
jobs = {
    "sweep, paper-3x7": lambda: bb.ber_sweep("paper-3x7", "10,30", vectors=2_000_000, workers=1),
    "sweep, estimated CSI": lambda: bb.ber_sweep("paper-3x5", 20, vectors=3_000_000, workers=1),
    "decode, pluto-2x3": lambda: bb.decode_capture(folder),
    "run, pluto-2x3": lambda: bb.run_link("pluto-2x3", frames=10),
    "rate, sum-rate": lambda: bb.rate_study({"pattern": {"power": "sum-rate"}}, 4000),
}
print(json.dumps(list(jobs)), flush=True)
for name in sys.stdin:
    start = time.process_time()
    jobs[name.strip()]()
    print(time.process_time() - start, flush=True)
"""


class Tree:
    """A process that runs jobs on one checkout."""

    def __init__(self, path: Path, recording: Path) -> None:
        env = os.environ | {"PYTHONPATH": str(path), "OPENBLAS_NUM_THREADS": "1"}
        command, pipe = [sys.executable, "-c", JOBS, str(recording)], subprocess.PIPE
        self._child = subprocess.Popen(
            command, cwd=path, env=env, stdin=pipe, stdout=pipe, text=True
        )
        self.jobs = json.loads(self._child.stdout.readline())

    def seconds(self, job: str) -> float:
        print(job, file=self._child.stdin, flush=True)
        return float(self._child.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=11)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        earlier = Path(folder, "earlier")
        subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, earlier], check=True)
        subprocess.run(["git", "-C", earlier, "checkout", "-q", options.commit], check=True)
        trees = [Tree(path, Path(folder, "recording")) for path in (earlier, ROOT)]
        print(f"{'CPU seconds':24}{options.commit[:10]:>10}{'this':>10}{'ratio':>8}   quartiles")
        for job in trees[0].jobs:
            rounds = [[tree.seconds(job) for tree in trees] for _ in range(1 + options.rounds)][1:]
            before, after = (median(column) for column in zip(*rounds, strict=True))
            low, ratio, high = quantiles(this / that for that, this in rounds)
            print(f"{job:24}{before:10.3f}{after:10.3f}{ratio:8.2f}   {low:.2f} to {high:.2f}")


if __name__ == "__main__":
    main()
