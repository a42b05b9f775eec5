"""Problem (13) for each drop: the closed form beside cvxpy. With --paper, also `pdma paper`.

python benchmarks/rates.py [--paper]
"""

import argparse
import subprocess
import sys
import tempfile
import time

import numpy as np

from baseband.analysis.rates import equivalent_gains, paper_rates
from baseband.experiments.rate.drops import channel_batches, total_power_of
from baseband.precoding.allocation import checked_problem, optimal_power
from baseband.precoding.allocation_cvxpy import optimal_power_cvxpy
from baseband.precoding.fixed_ratio import fixed_ratio_plan
from baseband.scenario.loading import load_scenario
from baseband.scenario.parts import model_of, policy_of

DROPS = 2000
CVXPY_DROPS = 40
REPEATS = 20
CASES = ((0.0, 0.0), (0.5, 0.0), (0.0, 0.5), (0.1, 0.5))
CELL = {"channel.model": "cell", "channel.snr_db": 10, "pattern.normalize": False}


def compare_solvers() -> None:
    scenario = load_scenario("paper-3x7", CELL)
    policy, power = policy_of(scenario), total_power_of(scenario)
    channels = np.concatenate(list(channel_batches(scenario, model_of(scenario), DROPS)))
    steering = policy.steer(channels * np.sqrt(power))
    weights = fixed_ratio_plan(steering, policy).carrier_weights * np.sqrt(power)
    all_gains = equivalent_gains(steering.effective / np.sqrt(power), weights)[:, 0]
    all_gains *= steering.reached

    print(f"3×7 in the paper's cell; CPU time for each drop, of {DROPS} and {CVXPY_DROPS} drops")
    print("cvxpy's time includes building the problem, as each call of optimal_power_cvxpy does")
    print("R_min     ε  closed form, µs  cvxpy, ms   ratio  largest gap, bit/s/Hz")
    for min_rate, epsilon in CASES:
        terms = {
            "min_rate": min_rate * policy.pattern,
            "epsilon": epsilon,
            "selected": steering.selected_columns[0],
        }
        floors = checked_problem(all_gains, power, **terms).solve(0.0)
        gains = all_gains[floors.sum(axis=(1, 2)) <= power]
        few = gains[:CVXPY_DROPS]
        optimal_power_cvxpy(gains[-1], power, **terms)

        start = time.process_time()
        for _ in range(REPEATS):
            closed = optimal_power(gains, power, **terms)
        closed_s = (time.process_time() - start) / REPEATS / len(gains)
        start = time.process_time()
        solved = [optimal_power_cvxpy(drop, power, **terms) for drop in few]
        cvxpy_s = (time.process_time() - start) / len(few)

        gaps = (paper_rates(few, closed[: len(few)]) - paper_rates(few, solved)).sum(axis=(1, 2))
        print(
            f"{min_rate:5g} {epsilon:5g} {closed_s * 1e6:16.2f} {cvxpy_s * 1e3:10.1f} "
            f"{cvxpy_s / closed_s:7.0f} {abs(gaps).max():22.1e}"
        )


def time_paper() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "baseband", "paper", "--drops", "2000", "--out", folder]
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    print(f"pdma paper at 2000 drops a point: {time.perf_counter() - start:.0f} s by the clock")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", action="store_true", help="also time the whole command")
    whole = parser.parse_args().paper
    compare_solvers()
    if whole:
        time_paper()
