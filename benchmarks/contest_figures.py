"""The pictures of docs/compare.md and of the README, all at symbol level.

Run it as ``python benchmarks/contest_figures.py [PICTURE ...]``. It prints each picture's table,
and writes the picture to docs/images.
"""

import argparse
from pathlib import Path

from contest import BETWEEN, LINE_OF_SIGHT, MORE_USERS, SUM

from baseband import compare_schemes, load_scenario, plot_result

IMAGES = Path(__file__).parents[1] / "docs" / "images"
MOVING_PAIR = {"array.users": 2, "pattern.scheme": "oma", "channel.doppler_hz": 1}
DELAYS = ["link.feedback_delay_s=0,0.01,0.02,0.04,0.07,0.1,0.15,0.25"]
ANTENNAS = ["array.tx_antennas=2,4,8,16,32,64"]
# Each picture's keys on pluto-2x3, its options, and which figure of the result it is.
PICTURES = {
    "rayleigh": (SUM, {"snr_db": "0:30:5", "frames": 60}, "compare"),
    "between": (LINE_OF_SIGHT | BETWEEN, {"snr_db": "25:45:5", "frames": 60}, "utility"),
    "delay": (
        SUM | MORE_USERS | MOVING_PAIR,
        {"snr_db": 30, "frames": 400, "schemes": "pattern,tdma,sdma,rsma", "grid": DELAYS},
        "compare",
    ),
    "antennas": (
        SUM | MORE_USERS | {"array.users": 20},
        {"snr_db": 10, "frames": 30, "schemes": "tdma,sdma,rsma,pdma", "grid": ANTENNAS},
        "compare",
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", nargs="*", help=f"of {', '.join(PICTURES)}; by default all")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    for name in arguments.pictures or PICTURES:
        keys, options, figure = PICTURES[name]
        scenario = load_scenario("pluto-2x3", keys)
        result = compare_schemes(scenario, workers=arguments.workers, **options)
        print(result, flush=True)
        plot_result(result)[figure].savefig(IMAGES / f"contest-{name}.png", dpi=300)


if __name__ == "__main__":
    main()
