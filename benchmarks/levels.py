"""The waveform's goodput against that of the symbol level: the table of docs/adaptive.md.

Both levels read the same flat Rayleigh channels from a file. There are no impairments.

    python benchmarks/levels.py [--soundings 16]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from baseband import compare_schemes, load_scenario

USERS = 3


def gaps(tx_antennas, soundings, folder):
    """For each scheme, the waveform's gap to the symbol level in percent at each SNR."""
    parts = np.random.default_rng(1).normal(size=(soundings, USERS, 1, tx_antennas, 2))
    path = Path(folder, f"{tx_antennas}.npy")
    np.save(path, parts @ [1, 1j] / np.sqrt(2))
    array = {"tx_antennas": tx_antennas, "rx_antennas": 1, "users": USERS, "beams": 2}
    keys = {"array": array, "channel": {"path": str(path)}, "adaptive": {"goal": "sum"}}
    symbol, waveform = (
        compare_schemes(
            load_scenario(keys), "10,20,30", frames=2 * soundings, level=level, workers=1
        )
        for level in ("symbol", "waveform")
    )
    found = {}
    for simulated, emulated in zip(symbol.points, waveform.points, strict=True):
        gap = 100 * (emulated.goodput_bps / simulated.goodput_bps - 1)
        found.setdefault(simulated.scheme, []).append(f"{gap:+.1f}%")
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--soundings", type=int, default=16)
    soundings = parser.parse_args().soundings
    with tempfile.TemporaryDirectory() as folder:
        for tx_antennas in (2, 16, 64):
            for scheme, cells in gaps(tx_antennas, soundings, folder).items():
                print(f"| {tx_antennas} | `{scheme}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
