"""The time to receive one user's coded frame, beside its air time and an earlier commit.

The link is `pluto-2x3` with an adaptive scheme at 20 dB. "Receive" starts with a burst of samples
in memory, and ends with data whose CRC has been checked. It covers the search for the frame, its
header, the offsets, the FFT, the channel estimate, LLRs, descrambling, LDPC decoding, the
cancellation of other users' codewords, and the symbols from which the EVM is measured. It leaves
out the radio, and the comparison with what was sent. Frames are received one at a time, as on a
live link. In the profile, "LLRs" includes the filter and the subtraction of codewords.

Each checkout makes its own frames from the same seed. The two take turns. A frame's time is the
median of its CPU times on one thread, after a first round that compiles the kernels.

    python benchmarks/coded_receiver.py [--against 9331bcd] [--frames 24] [--rounds 9] [--only rsma]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
RELEASE = "9331bcd"
CASES = {
    "pdma": ["adaptive.scheme=pdma"],
    "rsma": ["adaptive.scheme=rsma"],
    "noma": ["adaptive.scheme=noma"],
    "followed": [
        "adaptive.scheme=pdma",
        "channel.model=tdl-c",
        "channel.speed_kmh=3",
        "waveform.pilot_interval=8",
    ],
}


class Side:
    """A process that receives frames with one checkout."""

    def __init__(self, checkout: Path, frames: int, settings: list[str]) -> None:
        paths = os.pathsep.join(filter(None, [str(checkout), os.environ.get("PYTHONPATH")]))
        env = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
        script = ROOT / "benchmarks" / "coded_frames.py"
        command = [sys.executable, str(script), str(frames), "channel.snr_db=20", *settings]
        pipe = subprocess.PIPE
        self._child = subprocess.Popen(command, env=env, stdin=pipe, stdout=pipe, text=True)
        self.totals = self.ask("receive")

    def ask(self, request: str) -> dict[str, Any]:
        print(request, file=self._child.stdin, flush=True)
        return json.loads(self._child.stdout.readline())


def column(side: Side, seconds: list[list[float]], profiles: list[dict]) -> dict[str, float]:
    """One side's figures, from its rounds."""
    frames_ms, totals = 1e3 * np.median(seconds, axis=0), side.totals
    figures = {
        "frames": len(frames_ms),
        "kbit decoded in a frame": totals["bits"] / len(frames_ms) / 1e3,
        "codewords that fail, %": 100 * totals["failed"] / totals["codewords"],
        "air time, ms": 1e3 * totals["air_s"] / len(frames_ms),
        "mean frame, ms": frames_ms.mean(),
        "slowest frame, ms": frames_ms.max(),
    }
    for stage in profiles[0]:
        figures[f"  {stage}, ms"] = 1e3 * np.median([profile[stage] for profile in profiles])
    return figures


def measure(case: str, checkouts: dict[str, Path], frames: int, rounds: int) -> None:
    sides = {name: Side(path, frames, CASES[case]) for name, path in checkouts.items()}
    seconds, profiles = ({name: [] for name in sides} for _ in range(2))
    for _ in range(rounds):
        for name, side in sides.items():
            seconds[name].append(side.ask("receive")["seconds"])
            profiles[name].append(side.ask("profile"))
    columns = [column(side, seconds[name], profiles[name]) for name, side in sides.items()]
    print(f"\n{case:26}" + "".join(f"{name[:9]:>10}" for name in sides))
    for row in columns[0]:
        print(f"{row:26}" + "".join(f"{each[row]:10.2f}" for each in columns), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT")
    parser.add_argument("--frames", type=int, default=24)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier:
        subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, earlier], check=True)
        subprocess.run(["git", "-C", earlier, "checkout", "-q", options.against], check=True)
        for case in options.only:
            checkouts = {options.against: Path(earlier), "this": ROOT}
            if case == "followed" and options.against == RELEASE:  # which follows no channel
                del checkouts[RELEASE]
            measure(case, checkouts, options.frames, options.rounds)


if __name__ == "__main__":
    main()
