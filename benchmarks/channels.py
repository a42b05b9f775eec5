"""The cost of TDL and CDL channels that move, beside `multipath` that moves.

`time` gives CPU seconds on one core at 30 km/h, as medians of rounds in which the models take
turns. `memory` gives the peak of a comparison on the waveform, with 64 antennas and 20 users
of 4 antennas, Doppler and perfect CSI. For static channels, see
`against_commit.py COMMIT --only still`.

    python benchmarks/channels.py [time] [memory] [--rounds 3]
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import baseband as bb
from baseband.link.bench import Bench

MODELS = ("multipath", "tdl-c", "cdl-c")
MOVING = {"channel.speed_kmh": 30, "pattern.power": "fixed-ratio"}
LARGE = {"array.tx_antennas": 64, "array.users": 20, "array.rx_antennas": 4}


def emulator(scenario: bb.Scenario) -> None:
    waveform = np.full((scenario.array.tx_antennas, 12_480), 0.1, np.complex64)
    with Bench.of(scenario).open(scenario) as backend:
        for _ in range(2):
            backend.next_block()
            backend.start_at(0.1)
            backend.transmit(waveform)
            backend.receive(25_016)


JOBS: dict[str, Callable[[bb.Scenario], object]] = {
    "the emulator alone": emulator,
    "ber, symbol level": partial(bb.ber_sweep, snr_db=20, vectors=100_000, workers=1),
    "compare, symbol level": partial(
        bb.compare_schemes, snr_db=20, schemes="sdma", frames=8, level="symbol", workers=1
    ),
}


def cpu_seconds(job: Callable[[bb.Scenario], object], scenario: bb.Scenario) -> float:
    start = time.process_time()
    job(scenario)
    return time.process_time() - start


def times(rounds: int) -> None:
    print(f"{'CPU seconds':34}", *(f"{model:>14}" for model in MODELS))
    for preset in ("pluto-2x3", "paper-3x5"):
        scenarios = [bb.load_scenario(preset, MOVING | {"channel.model": each}) for each in MODELS]
        for name, job in JOBS.items():
            taken = [[cpu_seconds(job, each) for each in scenarios] for _ in range(rounds + 1)]
            seconds = np.median(taken[1:], axis=0)
            cells = (f"{each:7.3f} ({each / seconds[0]:.1f}×)" for each in seconds)
            print(f"{preset:11}{name:23}", *cells, flush=True)


def memory() -> None:
    command = [sys.executable, "-m", "baseband", "compare", "paper-3x5", "--schemes", "sdma"]
    command += ["--level", "waveform", "--snr", "20", "--frames", "2", "--workers", "1"]
    keys = LARGE | {"adaptive.scheme": "sdma", "link.csi": "perfect"}
    keys |= {"channel.model": "tdl-c", "channel.speed_kmh": 3}
    command += [f"--set={key}={value}" for key, value in keys.items()]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    peak_kib = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    print(f"peak memory: {peak_kib / 1024:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["time", "memory"])
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    parts = {"time": partial(times, options.rounds), "memory": memory}
    with threadpool_limits(1):
        for part in options.parts:
            parts[part]()


if __name__ == "__main__":
    main()
