import cvxpy as cp
import numpy as np
import pytest

from baseband.analysis.capacity import capacities
from baseband.analysis.information import bit_information
from baseband.modulation.qam import constellation, labels_to_bits
from tests.reference import gaussian


def test_one_user_has_the_water_filling_capacity():
    channels = 2 * gaussian(np.random.default_rng(1), 20, 1, 3, 5)
    floors = np.linalg.svd(channels[:, 0], compute_uv=False) ** -2.0
    level = ((1 + floors.cumsum(axis=1)) / [1, 2, 3]).min(axis=1, keepdims=True)
    exact = np.log2(np.maximum(level / floors, 1)).sum(axis=1)
    assert capacities(channels) == pytest.approx(exact, rel=1e-3)
    assert (capacities(channels) >= exact - 1e-12).all()


@pytest.mark.parametrize("gain_db", [-60, 0, 30, 90])
def test_one_antenna_gives_all_to_the_strongest_user(gain_db):
    channels = gaussian(np.random.default_rng(2), 30, 4, 1, 1) * 10 ** (gain_db / 20)
    exact = np.log2(1 + (abs(channels) ** 2).max(axis=(1, 2, 3)))
    assert capacities(channels) == pytest.approx(exact, rel=1e-3)


def test_a_weighted_sum_is_that_of_a_convex_solver():
    channels = 3 * np.random.default_rng(3).standard_normal((3, 2, 3))  # real, as is its optimum
    weights, order = np.array([1.0, 2.5, 1.6]), [1, 2, 0]
    powers = [cp.Variable((2, 2), PSD=True) for _ in order]
    total, objective = np.eye(3), 0
    for user, step in zip(order, -np.diff([*weights[order], 0]), strict=True):
        total = total + channels[user].T @ powers[user] @ channels[user]
        objective += step * cp.log_det(total) / np.log(2)
    best = cp.Problem(cp.Maximize(objective), [sum(map(cp.trace, powers)) <= 1]).solve()
    assert capacities(channels, weights) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(("bits", "snr_db"), [(1, -3), (2, 2), (4, 8), (6, 14), (8, 21)])
def test_bit_information_is_that_of_simulated_llrs(bits, snr_db):
    rng, points, snr = np.random.default_rng(bits), constellation(bits), 10 ** (snr_db / 10)
    labels = labels_to_bits(np.arange(2**bits, dtype=np.uint8), bits).reshape(-1, bits)
    sent = rng.integers(2**bits, size=8000)
    received = points[sent] + gaussian(rng, len(sent)) / snr**0.5
    likelihoods = np.exp(-snr * abs(received[:, None] - points) ** 2)
    ones = likelihoods @ labels / likelihoods.sum(axis=1, keepdims=True)
    measured = 1 + np.log2(np.where(labels[sent], ones, 1 - ones)).mean()
    assert bit_information(np.array(snr), [bits]) == pytest.approx(measured, abs=0.02 / bits**0.5)
