"""A round on virtual radios with a bench's delays, beside an earlier commit in the same run.

A round is one sounding and its data frames, through `run_link`. Each board answers a command in
0.5 ms, takes 5 ms more to open a buffer, and moves samples at 20 MB/s on a link of its own.

This checkout's lab serves both sides in turn, from another process than theirs. The lab computes
each answer during its delay. What outlasts the delays is shown apart, for the board with the most
of it. It is not subtracted. Figures are medians of time by the clock, so the cores must be idle.

    python benchmarks/bench_round.py COMMIT [--scenario pluto-2x3] [--set KEY=VALUE] [--turns 7]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from against_commit import ROOT, environment

from baseband import load_scenario
from baseband.link.bench import Bench
from hw.lab import VirtualLab
from hw.lab.pace import Pace

FRAMES_IN_ROUND = 2
ROUNDS = 10

# Only public names, so that any release can run it. The age is measured as `sounding_age_s` is,
# which older releases lack. The first round also finds the RX gains, and is left out.
CLIENT = """
import json, sys, time
import baseband as bb, hw, numpy as np
from hw.radios import RadioBackend

name, changes, radio, interval, rounds = json.loads(sys.argv[1])
scenario = bb.load_scenario(name, changes)
scenario = scenario.model_copy(update={"radio": hw.RadioSettings.model_validate(radio)})
next_block, receive = RadioBackend.next_block, RadioBackend.receive

def marked_next_block(backend):
    if len(received_s) in (1, 1 + rounds):
        print(time.perf_counter(), time.process_time(), flush=True)
        input()
    received_s.append([])
    next_block(backend)

def timed_receive(backend, count):
    bursts = receive(backend, count)
    received_s[-1].append(time.perf_counter())
    return bursts

RadioBackend.next_block, RadioBackend.receive = marked_next_block, timed_receive
while input():
    received_s = []
    result = bb.run_link(scenario, frames=interval * (rounds + 2))
    assert not any(user.frames_lost for user in result.users)
    times_s = np.array(received_s[1:-1])
    assert times_s.shape == (rounds, 1 + interval), "a burst was taken again"
    print(np.mean(times_s[:, 1:] - times_s[:, :1]), flush=True)
"""


class Side:
    """A process that runs the link of one checkout on the lab."""

    def __init__(self, checkout: Path, lab: VirtualLab, name: str, changes: list[str]) -> None:
        radio = lab.radio.model_dump(mode="json", exclude_defaults=True)
        job = json.dumps([name, changes, radio, FRAMES_IN_ROUND, ROUNDS])
        self._paces = [server.pace for server in lab._servers.values()]
        self._child = subprocess.Popen(
            [sys.executable, "-c", CLIENT, job],
            cwd=checkout,
            env=environment(checkout),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def measure(self) -> dict[str, float]:
        """One turn's figures, for each round."""
        self._say("run")
        start, end = self._mark(), self._mark()
        seconds, cpu_s, commands, *computing_s = (end - start) / ROUNDS
        return {
            "round, ms": 1e3 * seconds,
            "sounding age, ms": 1e3 * float(self._child.stdout.readline()),
            "host's CPU time, ms": 1e3 * cpu_s,
            "commands in a round": commands,
            "lab's computing, ms": 1e3 * max(computing_s),
        }

    def _mark(self) -> np.ndarray:
        """The child's clocks and the lab's counts, while the child waits between two rounds."""
        clocks_s = map(float, self._child.stdout.readline().split())
        commands = sum(pace.commands.total() for pace in self._paces)
        computing_s = [pace.computing_s for pace in self._paces]
        self._say("go on")
        return np.array([*clocks_s, commands, *computing_s])

    def end(self) -> None:
        self._child.communicate("\n")

    def _say(self, line: str) -> None:
        print(line, file=self._child.stdin, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("--scenario", default="pluto-2x3")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--turns", type=int, default=7)
    options = parser.parse_args()
    changes = [f"waveform.sounding_interval={FRAMES_IN_ROUND}", *options.set]
    scenario = load_scenario(options.scenario, changes)
    with tempfile.TemporaryDirectory() as folder, Bench.open_lab(scenario) as lab:
        for server in lab._servers.values():
            server.pace = Pace(command_s=0.5e-3, buffer_s=5e-3, byte_s=1 / 20e6)
        subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, folder], check=True)
        subprocess.run(["git", "-C", folder, "checkout", "-q", options.commit], check=True)
        sides = [Side(path, lab, options.scenario, changes) for path in (Path(folder), ROOT)]
        # The first turn compiles the kernels.
        turns = [[side.measure() for side in sides] for _ in range(1 + options.turns)][1:]
        for side in sides:
            side.end()
    print(f"{'':24}{options.commit[:10]:>10}{'this':>10}{'ratio':>8}   range")
    for figure in turns[0][0]:
        before, after = (median(turn[side][figure] for turn in turns) for side in (0, 1))
        ratios = sorted(this[figure] / that[figure] for that, this in turns)
        spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
        print(f"{figure:24}{before:10.1f}{after:10.1f}{median(ratios):8.2f}   {spread}")


if __name__ == "__main__":
    main()
