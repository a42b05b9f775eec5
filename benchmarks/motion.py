"""The receiver on a channel that moves, against the Wiener bound and against perfect CSI.

One user with QPSK on TDL-C. All rows and columns have the same draws of the channel. The estimate's
error is taken with ``link.estimator = "ls"``, because the bound is for interpolation in time alone.

    python benchmarks/motion.py [frames]
"""

import sys

import numpy as np
from scipy.special import j0

from baseband import Scenario, load_scenario
from baseband.link.arrays import frame_arrays
from baseband.link.bench import Bench
from baseband.link.loop import Link
from baseband.link.scoring import FrameScore
from baseband.scenario.schema import layout_of

ONE_USER = {
    "array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1},
    "channel": {"model": "tdl-c", "delay_spread_s": 200e-9, "snr_db": 22},
    "waveform": {"sounding_interval": 1},
}
SPEEDS_KMH = (3, 30, 120, 250, 360)
REPEATED = {"waveform.pilot_interval": 8}


def found_frames(scenario: Scenario, frames: int) -> list[FrameScore]:
    with Bench.of(scenario).open(scenario) as backend:
        link = Link(scenario, backend)
        return [score for _ in range(frames) for score in link.step() if score.status == "found"]


def ber(scenario: Scenario, frames: int) -> str:
    """A lost frame counts at a BER of one half."""
    scores = found_frames(scenario, frames)
    total = sum(score.errors / score.bits for score in scores) + (frames - len(scores)) / 2
    return f"{total / frames:.1e}"


def estimate_errors(scenario: Scenario, frames: int) -> tuple[float, float]:
    """The estimate's error over the noise: as it is, and as the receiver states it."""
    each = [frame_arrays(score) for score in found_frames(scenario, frames)]
    misfits = [np.mean(abs(f.received - f.channel @ f.weights @ f.sent) ** 2) for f in each]
    return float(np.mean(misfits)) - 1, float(np.mean([f.noise_variance for f in each])) - 1


def wiener_bound(scenario: Scenario, speed_kmh: float) -> float:
    """The least error over the noise, for a receiver that is given the Doppler frequency."""
    layout, radio = layout_of(scenario), scenario.radio
    doppler_hz = speed_kmh / 3.6 * radio.carrier_hz / 299_792_458
    radians = 2 * np.pi * doppler_hz * layout.symbol_length / radio.sample_rate_hz
    pilots, snr = layout.pilot_times[:, 0], 10 ** (scenario.channel.snr_db / 10)
    among = j0(radians * np.subtract.outer(pilots, pilots)) + np.eye(len(pilots)) / snr
    across = j0(radians * np.subtract.outer(pilots, layout.payload_positions))
    return snr * float(np.mean(1 - (across * np.linalg.solve(among, across)).sum(axis=0)))


def main(frames: int) -> None:
    print("| km/h | error | stated | bound | BER, pilots once | BER, interval 8 | perfect CSI |")
    print("|--:|--:|--:|--:|--:|--:|--:|")
    for speed_kmh in SPEEDS_KMH:
        once = load_scenario(ONE_USER, {"channel.speed_kmh": speed_kmh})
        repeated = load_scenario(once, REPEATED)
        errors = estimate_errors(load_scenario(repeated, {"link.estimator": "ls"}), frames)
        cells = [f"{error:.2f}" for error in (*errors, wiener_bound(repeated, speed_kmh))]
        perfect = load_scenario(repeated, {"link.csi": "perfect"})
        cells += [ber(scenario, frames) for scenario in (once, repeated, perfect)]
        print(f"| {speed_kmh} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
