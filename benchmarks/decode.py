"""How fast `pluto-2x3` recordings decode on one core, and in how much memory.

Two kinds of recording are made with the emulator. A `run` has a channel for each of three users,
and one scored frame in each burst. A `loop` is what one user's Pluto would stream while an export
plays: one channel, in which every frame is scored. A rate is in instants a second, each with all
of its channels, and covers reading, checksum, search and scoring. The baseline only reads the
file and takes its FFTs.

Then the command decodes each kind at three sizes. That needs 2 GB free in the temporary folder,
and up to a quarter of an hour.

    python benchmarks/decode.py [--gigabytes 2]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

from baseband.experiments.decode.recording import decode_capture
from baseband.experiments.export import export_waveform
from baseband.experiments.run import run_link
from baseband.scenario.backends import open_backend
from baseband.scenario.loading import load_scenario
from baseband.scenario.schema import layout_of

SCENARIO = load_scenario("pluto-2x3")
FRAME_SAMPLES = layout_of(SCENARIO).length()
USER = 3  # on whom no beam is steered
SPEED_BYTES = 60e6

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
    run_link(SCENARIO, frames=frames, record=folder / "run", overwrite=True)
    return folder / "run" / "run.sigmf-data"


def make_loop(folder: Path, size_bytes: float) -> Path:
    """A stream from one Pluto, which drops some samples after every 200 frames."""
    export = export_waveform(SCENARIO, folder / "export", overwrite=True)
    with open_backend(export.scenario) as backend:
        backend.transmit(np.fromfile(export.files[1], np.complex64).reshape(-1, 2).T)
        burst = backend.receive(200 * FRAME_SAMPLES - 5000)[USER - 1]
    piece = burst.samples.view(np.float32).astype("<i2").tobytes()
    with (folder / "loop.ci16").open("wb") as file:
        for _ in range(max(1, round(size_bytes / len(piece)))):
            file.write(piece)
    return folder / "loop.ci16"


def read_and_transform(path: Path) -> None:
    with path.open("rb") as file:
        while len(parts := np.fromfile(file, "<i2", 2**17)) == 2**17:
            fft.fft(parts.astype(np.float32).view(np.complex64).reshape(-1, 128))


def cpu_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def speed(folder: Path) -> None:
    run, loop = make_run(folder, SPEED_BYTES), make_loop(folder, SPEED_BYTES)
    everyone = {"description": folder / "export"}
    told = everyone | {"users": [USER]}
    print(f"{'':34}{'MS/s':>8}{'all channels':>14}")
    for name, path, channels, work in (
        ("baseline: read and FFT", loop, 1, lambda: read_and_transform(loop)),
        ("run, three users", run, 3, lambda: decode_capture(run)),
        ("loop, one user", loop, 1, lambda: decode_capture(loop, **told)),
        ("loop, three users on one port", loop, 1, lambda: decode_capture(loop, **everyone)),
    ):
        rate = path.stat().st_size / 4 / cpu_seconds(work) / 1e6
        print(f"{name:34}{rate / channels:8.1f}{rate:14.1f}", flush=True)
    for path in (run, loop):
        path.unlink()


def growth(folder: Path, gigabytes: float) -> None:
    print(f"\n{'':6}{'GB':>6}{'found':>8}{'lost':>6}{'CPU s':>8}{'s/GB':>7}{'peak MB':>9}")
    told = ["--description", str(folder / "export"), "--user", str(USER)]
    for kind, make, options in (("run", make_run, []), ("loop", make_loop, told)):
        for share in (0.125, 0.5, 1):
            path = make(folder, share * gigabytes * 1e9)
            command = [sys.executable, "-m", "baseband", "decode", str(path), "--json", *options]
            done = subprocess.run(
                [sys.executable, "-c", LAUNCHER, *command],
                capture_output=True,
                check=True,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
            seconds, peak_kib = map(float, done.stderr.split())
            user, size = json.loads(done.stdout)["users"][-1], path.stat().st_size / 1e9
            print(
                f"{kind:6}{size:6.2f}{user['frames_found']:8}{user['frames_lost']:6}"
                f"{seconds:8.1f}{seconds / size:7.1f}{peak_kib * 1024 / 1e6:9.0f}",
                flush=True,
            )
            path.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=2, help="the largest size; 0 for none")
    gigabytes = parser.parse_args().gigabytes
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        speed(Path(folder))
        if gigabytes:
            growth(Path(folder), gigabytes)


if __name__ == "__main__":
    main()
