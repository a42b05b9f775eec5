"""Where each scheme wins: the table of docs/compare.md.

Run it as ``python benchmarks/contest.py [--channel FILE.npy] [ROW ...]``. The file is a measured
channel for three users and two TX antennas, with taps at 20 MS/s.
"""

import argparse

from baseband import compare_schemes, load_scenario

SUM = {"adaptive.goal": "sum"}
NEAR_FAR = {"channel.user_gain_db": [-20, 0]}
MORE_USERS = {"radio.users": [], "pattern.scheme": "pnoma", "pattern.power": "fixed-ratio"}
LINE_OF_SIGHT = {"channel.model": "rician", "channel.k_factor_db": 20}
ALIGNED = LINE_OF_SIGHT | {"channel.user_angle_deg": [-4, 0, 4]}
CELL = {"array.users": 6, "channel.model": "cell"}
MANY = {"array.users": 8, "array.tx_antennas": 4, "array.beams": 4}
MOVING = {"channel.model": "multipath", "channel.doppler_hz": 3}
TWO_PAIRS = {
    "array.users": 4,
    "channel.user_angle_deg": [-30, 30, -28, 32],
    "channel.user_gain_db": [-18, -18, 0, 0],
}
BETWEEN = {"channel.user_angle_deg": [-28, 32, 7], "channel.user_gain_db": [-27.5, -31.5, 0]}
MAX_MIN = {"adaptive.goal": "max-min"}
# Each row's preset, keys, SNRs, frames and level.
ROWS = {
    "rayleigh": ("pluto-2x3", SUM, "0,10,20,30", 100, "waveform"),
    "array": ("paper-3x5", SUM, "10", 30, "waveform"),
    "near-far": ("near-far-1x2", NEAR_FAR | {"channel.model": "awgn"}, "30", 200, "waveform"),
    "near-far-fading": ("near-far-1x2", NEAR_FAR, "30", 600, "symbol"),
    "aligned": ("pluto-2x3", ALIGNED, "25", 600, "symbol"),
    "two-pairs": ("pluto-2x3", MORE_USERS | LINE_OF_SIGHT | TWO_PAIRS, "28", 600, "symbol"),
    "between": ("pluto-2x3", LINE_OF_SIGHT | BETWEEN, "35", 600, "symbol"),
    "between-waveform": ("pluto-2x3", LINE_OF_SIGHT | BETWEEN, "35", 160, "waveform"),
    "between-max-min": ("pluto-2x3", LINE_OF_SIGHT | BETWEEN | MAX_MIN, "35", 500, "symbol"),
    "near-far-max-min": ("near-far-1x2", NEAR_FAR | MAX_MIN, "30", 600, "symbol"),
    "rayleigh-max-min": ("pluto-2x3", MAX_MIN, "20", 500, "symbol"),
    "cell": ("pluto-2x3", MORE_USERS | CELL, "10", 200, "symbol"),
    "many": ("pluto-2x3", MORE_USERS | MANY, "20", 160, "symbol"),
    "poor-csi": ("pluto-2x3", SUM | {"link.csi_error_db": -20}, "30", 600, "symbol"),
    "moving": ("pluto-2x3", SUM | MOVING, "30", 160, "waveform"),
}


def print_row(name, result):
    """Each scheme's utility in Mbit/s, and PDMA's paired gap to the best of the others.

    Then come PDMA's share of superposed plans, its sum over the capacity and in bit/s/Hz, its worst
    BLER, and the half-width of its own interval.
    """
    for snr_db in dict.fromkeys(point.snr_db for point in result.points):
        points = {point.scheme: point for point in result.points if point.snr_db == snr_db}
        rival = max(points.keys() - {"pdma"}, key=lambda scheme: points[scheme].utility_bps)
        (gap,) = (
            each
            for each in result.differences
            if each.snr_db == snr_db and {each.scheme, each.baseline} == {"pdma", rival}
        )
        sign = 1 if gap.scheme == "pdma" else -1
        scale, pdma = 100 / points[rival].utility_bps, points["pdma"]
        half = gap.utility_bps_high - gap.utility_bps
        cells = [
            name,
            f"{snr_db:g}",
            *(f"{point.utility_bps / 1e6:.2f}" for point in points.values()),
            f"{sign * gap.utility_bps * scale:+.1f} ± {half * scale:.1f}%",
            f"{pdma.superposed:.0%}",
            f"{pdma.capacity_share:.0%}",
            f"{pdma.goodput_bps_per_hz:.1f}",
            f"{max(user.bler or 0 for user in pdma.users):.2f}",
            f"± {(pdma.utility_bps_high - pdma.utility_bps) / 1e6:.2f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(ROWS)}, measured; by default all")
    parser.add_argument("--channel")
    parser.add_argument("--workers", type=int)
    arguments, rows = parser.parse_args(), dict(ROWS)
    if arguments.channel:
        keys = {"channel.model": "file", "channel.path": arguments.channel}
        rows["measured"] = "pluto-2x3", keys | {"radio.sample_rate_hz": 20e6}, "20", 120, "waveform"
    for name in arguments.rows or rows:
        preset, keys, snrs, frames, level = rows[name]
        scenario = load_scenario(preset, keys)
        print_row(
            name,
            compare_schemes(scenario, snrs, frames=frames, level=level, workers=arguments.workers),
        )


if __name__ == "__main__":
    main()
