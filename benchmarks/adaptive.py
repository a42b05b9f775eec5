"""The time of one adaptive design for the whole band, beside min-ber's and the paper's own.

Run it as ``python benchmarks/adaptive.py``. A design is all from the sounded channels to the plan
with its modulations and code rates.
"""

import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from baseband import load_scenario
from baseband.link.adaptation import AdaptiveTransmitter
from baseband.link.bench import Bench
from baseband.link.loop import Link
from baseband.precoding.transmitter import plan_transmission
from baseband.scenario.parts import policy_of

CASES = {
    "2×3, flat": ("pluto-2x3", {}, 30),
    "2×3, 500 ns": (
        "pluto-2x3",
        {"channel.model": "multipath", "channel.delay_spread_s": 5e-7},
        30,
    ),
    "16×4, 5 users": ("paper-3x5", {}, 6),
}
SCHEMES = ("tdma", "sdma", "noma", "rsma", "pdma")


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
    """The median and the longest, in CPU time."""
    design(channels[0])
    times = []
    for each in channels:
        start = time.process_time()
        design(each)
        times.append(1e3 * (time.process_time() - start))
    return f"{np.median(times):6.1f} ({max(times):5.1f})"


def fixed(policy, channels):
    return plan_transmission(channels[None], policy)


def main():
    print("ms for one design at 20 dB: median (longest)")
    print(f"{'':14}" + "".join(f"{name:>15}" for name in ("fixed-ratio", "min-ber", *SCHEMES)))
    for name, (preset, keys, count) in CASES.items():
        scenario = load_scenario(preset, keys | {"channel.snr_db": 20})
        channels, errors = sounded_channels(scenario, count), np.full(scenario.array.users, 0.01)
        designs = [
            partial(fixed, policy_of(load_scenario(scenario, {"pattern.power": power})))
            for power in ("fixed-ratio", "min-ber")
        ]
        for scheme in SCHEMES:
            adapter = AdaptiveTransmitter(load_scenario(scenario, {"adaptive.scheme": scheme}))
            designs.append(partial(adapter.plan, errors=errors))
        print(f"{name:14}" + "".join(f"{milliseconds(each, channels):>15}" for each in designs))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
