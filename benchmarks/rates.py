"""Problem (13) for each drop: the closed form beside cvxpy. With --paper, also `pdma paper`.

python benchmarks/rates.py [--paper]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from baseband.analysis.rates import equivalent_gains, paper_rates
from baseband.experiments.rate.drop_rates import channel_batches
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


def parametrised(
    gains: np.ndarray, power: float, terms: dict
) -> Callable[[np.ndarray], np.ndarray]:
    """Problem (13) built once, so that cvxpy only fills in each drop: the fair baseline.

    Each beam's users stand in SIC order, and are as many in every drop as in ``gains``.
    """
    counts = np.count_nonzero(gains, axis=1)
    shares = [cp.Variable(count, nonneg=True) for count in counts]
    values = [cp.Parameter((6, count)) for count in counts]
    objective, floors = 0, [sum(map(cp.sum, shares)) <= 1]
    for share, (offset, slope, gap, sinr, floor, least) in zip(shares, values, strict=True):
        tail = np.triu(np.ones((share.size, share.size))) @ share
        level = cp.log(offset + cp.multiply(slope, tail))
        objective += level[0] - cp.sum(cp.logistic(gap[1:] - level[1:]))
        floors += [share >= floor + cp.multiply(sinr, tail - share), share >= least]
    problem = cp.Problem(cp.Maximize(objective), floors)

    def solve(drop: np.ndarray) -> np.ndarray:
        given = checked_problem(drop, power, **terms)
        orders = [
            np.argsort(row, kind="stable")[-count:] for row, count in zip(drop, counts, strict=True)
        ]
        for beam, (order, value) in enumerate(zip(orders, values, strict=True)):
            noise, sinr = 1 / (drop[beam, order] * power), given.min_sinr[beam, order]
            gap = np.log(np.maximum(-np.diff(noise, prepend=2 * noise[0]), 1e-30) / (noise + 1))
            least = given.min_power[beam, order] / power
            value.value = np.array(
                [noise / (noise + 1), 1 / (noise + 1), gap, sinr, sinr * noise, least]
            )
        problem.solve(solver=cp.CLARABEL, max_step_fraction=0.9)
        powers = np.zeros(drop.shape)
        for beam, order in enumerate(orders):
            powers[beam, order] = power * np.maximum(shares[beam].value, 0)
        return powers

    return solve


def compare_solvers() -> None:
    scenario = load_scenario("paper-3x7", CELL)
    policy, power = policy_of(scenario), 10 ** (scenario.channel.snr_db / 10)
    channels = np.concatenate(list(channel_batches(scenario, model_of(scenario), DROPS)))
    steering = policy.steer(channels * np.sqrt(power))
    weights = fixed_ratio_plan(steering, policy).carrier_weights * np.sqrt(power)
    all_gains = equivalent_gains(steering.effective / np.sqrt(power), weights)[:, 0]
    all_gains *= steering.reached

    print(f"3×7 in the paper's cell; CPU time for each drop, of {DROPS} and {CVXPY_DROPS} drops")
    print("cvxpy solves one parametrised problem; optimal_power_cvxpy builds a new one each time")
    print("R_min     ε  closed form, µs  cvxpy, ms   ratio  largest gap, bit/s/Hz  built anew, ms")
    for min_rate, epsilon in CASES:
        terms = {
            "min_rate": min_rate * policy.pattern,
            "epsilon": epsilon,
            "selected": steering.selected_columns[0],
        }
        floors = checked_problem(all_gains, power, **terms).solve(0.0)
        gains = all_gains[floors.sum(axis=(1, 2)) <= power]
        few = gains[:CVXPY_DROPS]
        solve = parametrised(gains[-1], power, terms)
        solve(gains[-1])

        start = time.process_time()
        for _ in range(REPEATS):
            closed = optimal_power(gains, power, **terms)
        closed_s = (time.process_time() - start) / REPEATS / len(gains)
        start = time.process_time()
        solved = [solve(drop) for drop in few]
        cvxpy_s = (time.process_time() - start) / len(few)
        start = time.process_time()
        for drop in few:
            optimal_power_cvxpy(drop, power, **terms)
        built_s = (time.process_time() - start) / len(few)

        gaps = (paper_rates(few, closed[: len(few)]) - paper_rates(few, solved)).sum(axis=(1, 2))
        print(
            f"{min_rate:5g} {epsilon:5g} {closed_s * 1e6:16.2f} {cvxpy_s * 1e3:10.1f} "
            f"{cvxpy_s / closed_s:7.0f} {abs(gaps).max():22.1e} {built_s * 1e3:15.1f}"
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
