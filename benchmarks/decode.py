"""How fast `pluto-2x3` recordings decode, and in how much memory.

The emulator makes two kinds of recording. A `run` has a channel for each of three users, and one
scored frame in each burst. A `loop` is what one Pluto streams while an export plays: one channel,
in which every frame is scored.

A rate is in samples per second on each channel. It covers reading, checksum, search and scoring.
The baseline only reads the same file and takes its FFTs, and the two take turns. Times are CPU time
over all threads, so the checksum's thread counts. For an earlier commit beside this one, run
`against_commit.py COMMIT --only decode`.

`--workers N` also decodes 1 GB of each kind with one worker and with N. That is timed by the clock,
so the machine must be idle. `--gigabytes G` runs the command on G / 8 and G gigabytes of each kind,
and shows its peak memory. Each takes a few minutes, and that much space in the temporary folder.

    python benchmarks/decode.py [--workers 2] [--gigabytes 2]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from baseline import read_and_transform
from threadpoolctl import threadpool_limits

from baseband.experiments.decode.recording import decode_capture
from baseband.experiments.export import export_waveform
from baseband.experiments.run import run_link
from baseband.link.bench import Bench
from baseband.scenario.loading import load_scenario
from baseband.scenario.schema import layout_of

SCENARIO = load_scenario("pluto-2x3")
FRAME_SAMPLES = layout_of(SCENARIO).length()
USER = 3  # on whom no beam is steered
SPEED_BYTES, SCALING_BYTES, ROUNDS = 90e6, 1e9, 5

# A child's peak memory includes that of the process it was forked from, so a small one starts it.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stderr=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss, file=sys.stderr)
"""


def make_run(folder: Path, size_bytes: float) -> Path:
    bursts = 1 + 1 / SCENARIO.waveform.sounding_interval
    frames = round(size_bytes / (bursts * 2 * FRAME_SAMPLES * 4 * SCENARIO.array.users))
    # A long run is made sooner without min-ber, which the receiver does not notice.
    quicker = ["pattern.power=fixed-ratio"] if size_bytes > SPEED_BYTES else []
    run_link(
        load_scenario("pluto-2x3", quicker), frames=frames, record=folder / "run", overwrite=True
    )
    return folder / "run" / "run.sigmf-data"


def make_loop(folder: Path, size_bytes: float) -> Path:
    """A stream from one Pluto, which drops some samples after every 200 frames."""
    export = export_waveform(SCENARIO, folder / "export", overwrite=True)
    with Bench.of(export.scenario).open(export.scenario) as backend:
        backend.transmit(np.fromfile(export.files[1], np.complex64).reshape(-1, 2).T)
        burst = backend.receive(200 * FRAME_SAMPLES - 5000)[USER - 1]
    piece = burst.samples.view(np.float32).astype("<i2").tobytes()
    with (folder / "loop.ci16").open("wb") as file:
        for _ in range(max(1, round(size_bytes / len(piece)))):
            file.write(piece)
    return folder / "loop.ci16"


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def speed(folder: Path) -> None:
    run, loop = make_run(folder, SPEED_BYTES), make_loop(folder, SPEED_BYTES / 3)
    everyone = {"description": folder / "export"}
    print(f"{'one core':34}{'MS/s':>8}{'baseline':>10}{'ratio':>8}")
    for name, path, channels, options in (
        ("run, three users", run, 3, {}),
        ("loop, one user", loop, 1, everyone | {"users": [USER]}),
        ("loop, three users on one port", loop, 1, everyone),
    ):
        jobs = (
            partial(decode_capture, path, workers=1, **options),
            partial(read_and_transform, path),
        )
        ours, baseline = np.array([list(map(seconds, jobs)) for _ in range(1 + ROUNDS)][1:]).T
        millions = path.stat().st_size / 4 / channels / 1e6
        rates = f"{millions / np.median(ours):8.1f}{millions / np.median(baseline):10.0f}"
        print(f"{name:34}{rates}{np.median(ours / baseline):8.1f}", flush=True)
    for path in (run, loop):
        path.unlink()


def scaling(folder: Path, workers: int) -> None:
    print(f"\n{'MS/s by the clock':20}{'1 worker':>10}{workers:10}   same result")
    told = {"description": folder / "export", "users": [USER]}
    for kind, make, channels, options in (("run", make_run, 3, {}), ("loop", make_loop, 1, told)):
        path, rates, results = make(folder, SCALING_BYTES), "", set()
        for count in (1, workers):
            start = time.perf_counter()
            result = decode_capture(path, workers=count, **options)
            rates += f"{path.stat().st_size / 4e6 / channels / (time.perf_counter() - start):10.1f}"
            results.add(result.to_json())
        print(f"{kind:20}{rates}   {len(results) == 1}", flush=True)
        path.unlink()


def growth(folder: Path, gigabytes: float) -> None:
    print(f"\n{'':6}{'GB':>6}{'found':>8}{'lost':>6}{'CPU s':>8}{'s/GB':>7}{'peak MB':>9}")
    told = ["--description", str(folder / "export"), "--user", str(USER)]
    for kind, make, options in (("run", make_run, []), ("loop", make_loop, told)):
        for share in (0.125, 1):
            path = make(folder, share * gigabytes * 1e9)
            command = [sys.executable, "-m", "baseband", "decode", str(path), "--json", *options]
            command += ["--workers", "1"]
            done = subprocess.run(
                [sys.executable, "-c", LAUNCHER, *command],
                capture_output=True,
                check=True,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
            cpu_s, peak_kib = map(float, done.stderr.split())
            user, size = json.loads(done.stdout)["users"][-1], path.stat().st_size / 1e9
            print(
                f"{kind:6}{size:6.2f}{user['frames_found']:8}{user['frames_lost']:6}"
                f"{cpu_s:8.1f}{cpu_s / size:7.1f}{peak_kib * 1024 / 1e6:9.0f}",
                flush=True,
            )
            path.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, help="also compare so many workers with one")
    parser.add_argument("--gigabytes", type=float, help="also measure memory, up to this size")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        speed(Path(folder))
        if options.workers:
            scaling(Path(folder), options.workers)
        if options.gigabytes:
            growth(Path(folder), options.gigabytes)


if __name__ == "__main__":
    main()
