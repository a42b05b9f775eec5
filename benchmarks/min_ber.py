"""What ``min-ber`` gains over fixed-ratio, and how long a design takes.

    python benchmarks/min_ber.py [time] [rayleigh] [ordinary] [doppler] [--channel FILE.npy]
        [--effort 1]

``--channel`` adds the waveform link over that measured channel, of 3 users, 1 RX and 2 TX.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.special import j0

from baseband import load_scenario, run_link
from baseband.experiments.ber.sweep import ber_sweep
from baseband.link.timeline import Timeline
from baseband.precoding.transmitter import POWER_POLICIES, feasible_plan
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.schema import layout_of

TARGET_BER = 1e-3
HIGHEST_SNR_DB = 70
BLOCK = 100
TIMED = 5
MUS = (0.03, 0.06, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.6, 1.5, 2.5, 3, 4, 5, 7, 10)
MIN_BER = {"pattern.power": "min-ber"}
BEST = {**MIN_BER, "pattern.order": "best"}
# The channels for fixed-ratio. Then the channels and a first SNR for min-ber, listed and best.
# Rare fades set the BER of single-antenna users, so 2×3 needs the most channels.
RAYLEIGH = {
    ("pluto-2x3", "ml"): (100_000, (6000, 28), (2000, 21)),
    ("paper-3x5", "ml"): (10_000, (300, 16), (120, 13)),
    ("paper-3x5", "sic"): (10_000, (400, 21), (120, 13)),
}

# The mean BER over the users at an SNR, with the ends of its interval.
Curve = Callable[[float], np.ndarray]


def fixed(mu: float = 0.25) -> dict:
    return {"pattern.power": "fixed-ratio", "pattern.mu": mu}


def mean_ber(users: list) -> np.ndarray:
    return np.mean([[user.ber, user.ber_low, user.ber_high] for user in users], axis=0)


def symbol_curve(preset: str, keys: dict, draws: float) -> Curve:
    scenario = load_scenario(preset, {"link.csi": "perfect", "channel.block": BLOCK, **keys})
    sweep = partial(ber_sweep, scenario, vectors=int(draws) * BLOCK, workers=1)
    return cache(lambda snr_db: mean_ber(sweep([snr_db]).points[0].users))


def link_curve(preset: str, keys: dict, frames: float) -> Curve:
    @cache
    def curve(snr_db: float) -> np.ndarray:
        scenario = load_scenario(preset, {**keys, "channel.snr_db": snr_db})
        users = run_link(scenario, frames=max(int(frames), 2)).users
        lost = sum(user.frames_lost for user in users)
        if lost:
            print(f"  ({lost} frames lost at {snr_db} dB with {keys})")
        return mean_ber(users)

    return curve


def crossing(curve: Curve, snr_db: float, step_db: float) -> np.ndarray:
    """Where the curve and the ends of its interval meet the target. Infinite if it never does."""
    while curve(snr_db)[0] <= TARGET_BER:
        snr_db -= step_db
    while curve(snr_db + step_db)[0] > TARGET_BER:
        snr_db += step_db
        if snr_db > HIGHEST_SNR_DB:
            return np.full(3, np.inf)
    above, below = (np.log(curve(snr) + 1e-9) for snr in (snr_db, snr_db + step_db))
    part = (above[0] - np.log(TARGET_BER)) / (above[0] - below[0])
    slope = (above[0] - below[0]) / step_db
    return snr_db + (above + part * (below - above) - np.log(TARGET_BER)) / slope + part * step_db


def compare(make: Callable[[dict, int], Curve], draws: int, designs: dict) -> None:
    """Print the SNR that fixed-ratio needs, and then each design.

    Args:
        draws: The channels for fixed-ratio.
        designs: Each one's keys, its channels, and an SNR near the result, to start from.
    """

    def needed(mu: float) -> np.ndarray:
        rough = crossing(make(fixed(mu), draws // 12), 20, 6)
        if np.isinf(rough[0]):
            return rough
        return crossing(make(fixed(mu), draws), round(rough[0]) - 1, 2)

    usual_db = needed(0.25)
    snr_db = round(min(usual_db[0] - 3, HIGHEST_SNR_DB))
    mu = min(MUS, key=lambda mu: make(fixed(mu), draws // 5)(snr_db)[0])
    print("  design                   SNR dB  95% interval")
    print(row("fixed-ratio, μ = 0.25", usual_db))
    print(row(f"best μ, {mu:g}", needed(mu)))
    for name, (keys, count, near_db) in designs.items():
        print(row(name, crossing(make(keys, count), near_db - 1, 2)), flush=True)


def row(name: str, snr_db: np.ndarray) -> str:
    if np.isinf(snr_db[0]):
        return f"  {name:24} not reached by {HIGHEST_SNR_DB} dB"
    return f"  {name:24} {snr_db[0]:6.1f}  {snr_db[1]:4.1f} to {snr_db[2]:4.1f}"


def rayleigh_gains(effort: float) -> None:
    for (preset, detector), (draws, listed, best) in RAYLEIGH.items():
        print(f"{preset}, {detector}: Rayleigh, perfect CSI, mean BER {TARGET_BER:g}")

        def make(keys: dict, count: int, preset: str = preset, name: str = detector) -> Curve:
            return symbol_curve(preset, {**keys, "link.detector": name}, count * effort)

        compare(make, draws, {"min-ber": (MIN_BER, *listed), "min-ber, best order": (BEST, *best)})


def ordinary_alternatives(effort: float) -> None:
    """Schemes without superposition that carry as many bits in each channel use."""
    print(f"The same bits without PDMA: Rayleigh, perfect CSI, mean BER {TARGET_BER:g}")
    plain = {"pattern.scheme": "oma", "pattern.power": "fixed-ratio", "link.detector": "ml"}
    one, five = ({"array.users": count, "array.beams": count} for count in (1, 5))
    for name, preset, keys in (
        ("2×3: TDMA, 64-QAM", "pluto-2x3", one | {"link.modulation": "64qam"}),
        ("3×5: zf, one RX each", "paper-3x5", five | {"array.rx_antennas": 1}),
        (
            "3×5: eigen-zf",
            "paper-3x5",
            five | {"pattern.beamformer": "eigen-zf", "link.detector": "sic"},
        ),
    ):
        draws = effort * (100_000 if preset == "pluto-2x3" else 10_000)
        print(row(name, crossing(symbol_curve(preset, plain | keys, draws), 10, 2)), flush=True)


def under_doppler(effort: float) -> None:
    delay = {"link.csi": "estimated", "link.feedback_delay_s": 0.15}
    age_s = Timeline.of(load_scenario("pluto-2x3", delay)).age_s(0.5)  # between its two frames
    print(f"pluto-2x3, ml: mean BER in Rayleigh fading at 30 dB, {age_s:.3f} s after the sounding")
    print("  f_D τ  1 − ρ² dB  fixed-ratio, 95% interval    min-ber, 95% interval")
    for cycles in (0, 0.01, 0.03, 0.1):
        keys = delay | {"channel.doppler_hz": cycles / age_s}
        leakage_db = 10 * np.log10(1 - j0(2 * np.pi * cycles) ** 2) if cycles else -np.inf
        cells = []
        for power in (fixed(), MIN_BER):
            ber, low, high = symbol_curve("pluto-2x3", keys | power, 1000 * effort)(30)
            cells.append(f"{ber:.1e}, {low:.1e} to {high:.1e}")
        print(f"  {cycles:5}  {leakage_db:9.0f}", *cells, sep="  ", flush=True)


def measured_gains(path: str) -> None:
    print(f"pluto-2x3, ml: emulated waveform link over {path}, mean BER {TARGET_BER:g}")
    snapshots = len(np.load(path, mmap_mode="r"))
    channel = {"channel.model": "file", "channel.path": path, "waveform.sounding_interval": 1}
    designs = {"min-ber": (MIN_BER, snapshots, 30), "min-ber, best order": (BEST, snapshots, 25)}
    compare(lambda keys, _: link_curve("pluto-2x3", channel | keys, snapshots), snapshots, designs)


def design_times() -> None:
    print(f"CPU time of one design in ms, the median of {TIMED} channels at 30 dB")
    print("  preset     detector  channel    carriers  fixed-ratio  min-ber  best order")
    for preset, detector, kind, carriers in (
        ("pluto-2x3", "ml", "rayleigh", 96),
        ("pluto-2x3", "ml", "multipath", 96),
        ("pluto-2x3", "sic", "multipath", 96),
        ("paper-3x5", "ml", "multipath", 96),
        ("pluto-2x3", "ml", "multipath", 1),
    ):
        scenario = load_scenario(preset, {"link.detector": detector, "channel.model": kind})
        model, layout = model_of(scenario), layout_of(scenario)
        taps = model.draw(np.random.default_rng(1), TIMED)
        spectra = model.response(taps, layout.carriers / layout.fft_size)
        spectra = np.broadcast_to(spectra, (TIMED, len(layout.carriers), *spectra.shape[2:]))
        # A sweep designs for many flat channels in one call.
        batches = 10**1.5 * (spectra[:, :32, None] if carriers == 1 else spectra[:, None])
        cells = []
        for power, order in (("fixed-ratio", "listed"), ("min-ber", "listed"), ("min-ber", "best")):
            policy = replace(policy_of(scenario), power=POWER_POLICIES[power], order=order)
            times_ms = []
            for batch in batches:  # the median leaves out the first, which may compile
                start = time.process_time()
                feasible_plan(batch, policy)
                times_ms.append(1e3 * (time.process_time() - start) / len(batch))
            cells.append(f"{np.median(times_ms):10.3g}")
        print(f"  {preset}  {detector:8}  {kind:9}  {carriers:8}", *cells, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="the parts to run; all by default")
    parser.add_argument("--channel", help="a measured channel, as for channel.path")
    parser.add_argument("--effort", type=float, default=1, help="scales the channel draws")
    options = parser.parse_args()
    parts = {
        "time": design_times,
        "rayleigh": partial(rayleigh_gains, options.effort),
        "ordinary": partial(ordinary_alternatives, options.effort),
        "doppler": partial(under_doppler, options.effort),
    }
    unknown = set(options.parts) - set(parts)
    if unknown:
        parser.error(f"no part is named {unknown.pop()}; use {', '.join(parts)}")
    for name in options.parts or (() if options.channel else parts):
        parts[name]()
    if options.channel:
        measured_gains(options.channel)


if __name__ == "__main__":
    main()
