"""What `pdma ber --method importance` costs, and whether its numbers are true.

    python benchmarks/importance.py [PART ...] [--seeds 40]

speed     CPU seconds for ±20%, beside what counting gives in the same time (3 minutes)
exact     estimates beside closed forms, at diversity 1 to 5 (1 minute)
counting  estimates beside plain counts, where there is no closed form (3 minutes)
coverage  how often the 95% interval holds the exact BER, under the stop rule (5 minutes)

All runs on one thread, with the kernels compiled.
"""

import argparse
import time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from baseband import Scenario, ber_sweep, load_scenario
from baseband.experiments.ber.results import BerUser


def link(tx: int, rx: int, beams: int, users: int, **changes: Any) -> Scenario:
    """Power NOMA with perfect CSI. In ``changes``, ``link__csi`` means ``link.csi``."""
    array = {"tx_antennas": tx, "rx_antennas": rx, "beams": beams, "users": users}
    tables = {"array": array, "pattern": {"scheme": "pnoma"}, "link": {"csi": "perfect"}}
    return load_scenario(tables, {key.replace("__", "."): value for key, value in changes.items()})


def timed(scenario: Scenario, snr_db: float, **options: Any) -> tuple[list[BerUser], float]:
    start = time.process_time()
    (point,) = ber_sweep(scenario, snr_db, workers=1, **options).points
    return point.users, time.process_time() - start


def shown(user: BerUser) -> str:
    mark = " unreliable" if user.ber_status == "unreliable" else ""
    if not user.ber:
        return f"{f'< {user.ber_high:.1e}{mark}':31}"
    return f"{user.ber:.2e} ({user.ber_low:.2e} to {user.ber_high:.2e}){mark}"


def side_by_side(split: list[BerUser], counted: list[BerUser]) -> None:
    for ours, plain in zip(split, counted, strict=True):
        print(f"  user {ours.user}  {shown(ours)}   counting {shown(plain)}", flush=True)


def speed() -> None:
    """Counting gets the same CPU time, in blocks short enough to draw many channels."""
    paper = load_scenario("paper-3x5")
    jobs = [
        ("two-user NOMA", link(1, 1, 1, 2), 76),
        ("paper-3x5", paper, 32),
        ("paper-3x5", paper, 53),
    ]
    for name, scenario, snr_db in jobs:
        timed(scenario, 0, method="importance", vectors=8192)
        split, seconds = timed(scenario, snr_db, method="importance", precision=0.2)
        short = load_scenario(scenario, {"channel.block": 16})
        timed(short, snr_db, vectors=2**16)
        rate = 2**20 / timed(short, snr_db, vectors=2**20)[1]
        counted, _ = timed(short, snr_db, vectors=int(rate * seconds))
        print(f"{name} at {snr_db} dB: {seconds:.1f} s")
        side_by_side(split, counted)


def exact() -> None:
    """Zero forcing on two beams leaves each user the diversity ``tx − 1``."""
    for diversity, snr_db in enumerate((70, 40, 29, 24, 20), start=1):
        users, seconds = timed(
            link(diversity + 1, 1, 2, 2), snr_db, method="importance", precision=0.2
        )
        found = "   ".join(shown(user) for user in users)
        print(f"diversity {diversity}: exact {users[0].theory_ber:.2e}   {found}   {seconds:.0f} s")


def counting() -> None:
    rzf = {"pattern__scheme": "pdma", "pattern__beamformer": "rzf"}
    sum_rate = {"pattern__power": "sum-rate", "link__detector": "mmse-sic"}
    jobs = [
        ("paper-3x5", load_scenario("paper-3x5"), 26),
        ("2×3, rzf, ml", link(2, 1, 2, 3, **rzf, link__detector="ml"), 46),
        ("a floor from link.csi_error_db", link(4, 1, 2, 2, link__csi_error_db=-20), 60),
        ("cell", link(2, 1, 1, 2, channel__model="cell"), 45),
        (
            "multipath, estimated CSI, BPSK and 16-QAM in order of gain",
            link(
                1, 1, 1, 2, channel__model="multipath", link__csi="estimated", pattern__mu=0.02,
                pattern__order="gain", link__modulation=["bpsk", "16qam"],
            ),
            46,
        ),
        ("sum-rate, mmse-sic", link(3, 1, 2, 2, **sum_rate), 26),
    ]  # fmt: skip
    for name, scenario, snr_db in jobs:
        print(f"{name} at {snr_db} dB")
        split, _ = timed(scenario, snr_db, method="importance", vectors=2**16)
        short = load_scenario(scenario, {"channel.block": 16})
        side_by_side(split, timed(short, snr_db, vectors=30_000_000)[0])


def coverage(seeds: int) -> None:
    jobs = [
        ("two-user NOMA", link(1, 1, 1, 2), 56),
        ("diversity 4", link(4, 1, 1, 1), 17),
        ("Rician", link(1, 1, 1, 1, channel__model="rician"), 27),
    ]
    for name, scenario, snr_db in jobs:
        users = [
            user
            for seed in range(seeds)
            for user in timed(
                load_scenario(scenario, {"seed": seed}), snr_db, method="importance", precision=0.2
            )[0]
        ]
        held = sum(user.ber_low <= user.theory_ber <= user.ber_high for user in users)
        ratios = np.array([user.ber / user.theory_ber for user in users])
        spread = 2 * ratios.std(ddof=1) / len(users) ** 0.5
        print(
            f"{name}, {users[-1].theory_ber:.0e}: {held} of {len(users)} intervals hold it; "
            f"estimate over exact {ratios.mean():.3f} ± {spread:.3f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--seeds", type=int, default=40)
    options = parser.parse_args()
    parts = {"speed": speed, "exact": exact, "counting": counting}
    parts["coverage"] = lambda: coverage(options.seeds)
    if not set(options.parts) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    for name in options.parts or parts:
        print(f"\n{name}")
        parts[name]()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
