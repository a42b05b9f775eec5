"""The adaptive schemes: the time of a design, the gap to the optimum, and how often PDMA wins.

Run it from the project's root, as ``python -m benchmarks.adaptive [times|gaps|wins] [COUNT]``. A
design is all from the sounded channels to the plan with its modulations and code rates.
"""

import sys
import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from baseband import load_scenario
from baseband.link.adaptation import AdaptiveTransmitter
from baseband.link.bench import Bench
from baseband.link.loop import Link
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.transmitter import plan_transmission
from baseband.scenario.parts import policy_of
from tests.precoding.exhaustive import optimum, random_objective, searched
from tests.reference import gaussian

CASES = {
    "2×3, flat": ("pluto-2x3", {}),
    "2×3, 500 ns": ("pluto-2x3", {"channel.model": "multipath", "channel.delay_spread_s": 5e-7}),
    "2×4, flat": (
        "pluto-2x3",
        {"array.users": 4, "radio.users": [], "pattern.matrix": [[1, 1, 1, 0], [1, 1, 0, 1]]},
    ),
    "16×4, 5 users": ("paper-3x5", {}),
}
SCHEMES = ("tdma", "sdma", "noma", "rsma", "pdma", "mimo-noma", "hrs")
# Users, TX antennas, RX antennas, and whether rates are coded and the channels have errors.
SMALL_CASES = ((3, 2, 1, False), (4, 2, 1, False), (4, 3, 1, True), (3, 3, 2, True))


def sounded_channels(scenario, count):
    """Real soundings through the emulator, with the preset's impairments."""
    changes = {"adaptive.scheme": "tdma", "waveform.symbols": 4}
    channels = []
    with Bench.of(scenario).open(scenario) as backend:
        for _ in range(count):
            link = Link(load_scenario(scenario, changes), backend)
            link.design()
            channels.append(link.channels)
    return channels


def milliseconds(design, channels):
    """The median CPU time, which leaves out a first design that compiles."""
    times = []
    for each in channels:
        start = time.process_time()
        design(each)
        times.append(1e3 * (time.process_time() - start))
    return f"{np.median(times):6.1f}"


def fixed(policy, channels):
    return plan_transmission(channels[None], policy)


def times(count=30):
    print(f"ms for one design at 20 dB, the median of {count} channels")
    print(f"{'':14}" + "".join(f"{name:>15}" for name in ("fixed-ratio", *SCHEMES)))
    for name, (preset, keys) in CASES.items():
        scenario = load_scenario(preset, keys | {"channel.snr_db": 20})
        channels, errors = sounded_channels(scenario, count), np.full(scenario.array.users, 0.01)
        policy = policy_of(load_scenario(scenario, {"pattern.power": "fixed-ratio"}))
        designs = [partial(fixed, policy)]
        for scheme in SCHEMES:
            adapter = AdaptiveTransmitter(load_scenario(scenario, {"adaptive.scheme": scheme}))
            designs.append(partial(adapter.plan, errors=errors))
        print(f"{name:14}" + "".join(f"{milliseconds(each, channels):>15}" for each in designs))


def gaps(count=20):
    """How far each scheme falls short of an exhaustive search of its family."""
    print(f"% under the exhaustive search, on {count} channels: mean (worst)")
    print(f"{'':26}" + "".join(f"{name:>15}" for name in SCHEMES[1:]))
    rng = np.random.default_rng(0)
    for users, tx, rx, coded in SMALL_CASES:
        objectives = [random_objective(rng, users, tx, rx, coded) for _ in range(count)]
        name = f"{users} users, {tx}×{rx}" + (", coded" if coded else "")
        print(f"{name:26}" + "".join(shortfall(scheme, objectives) for scheme in SCHEMES[1:]))
    fading = [
        Objective(10 * gaussian(rng, 1, 8, 1, 4), np.zeros(8), rng.uniform(0.3, 1, 8))
        for _ in range(count)
    ]
    print(f"{'8 users, 4×1, Rayleigh':26}" + shortfall("sdma", fading))


def shortfall(scheme, objectives):
    gaps = [100 - 100 * searched(scheme, each) / optimum(scheme, each, 2) for each in objectives]
    return f"{np.mean(gaps):8.2f} ({max(gaps):4.2f})"


def wins(count=500):
    """PDMA against the best of the others, which is mimo-noma or hrs as they contain the rest."""
    for users in (3, 4):
        rng, gains = np.random.default_rng(0), []
        for _ in range(count):
            objective = random_objective(rng, users)
            others = max(searched(scheme, objective) for scheme in ("mimo-noma", "hrs"))
            gains.append(100 * searched("pdma", objective) / others - 100)
        gains = np.array(gains)
        print(
            f"{users} users, {count} geometries: pdma gains over 1% in {np.mean(gains > 1):.1%}, "
            f"and loses over 1% in {np.mean(gains < -1):.1%}; "
            f"mean {gains.mean():.2f}%, from {gains.min():.1f}% to {gains.max():.1f}%"
        )


if __name__ == "__main__":
    part, *counts = sys.argv[1:] or ["times"]
    with threadpool_limits(1):
        {"times": times, "gaps": gaps, "wins": wins}[part](*map(int, counts))
