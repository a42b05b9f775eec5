from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import baseband as bb
from baseband.analysis.capacity import capacities
from baseband.coding.mcs import CODED_CURVE
from baseband.precoding.adaptive.band import optimised_plan
from baseband.precoding.adaptive.optimiser import SHANNON, Downlink, optimise
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.adaptive.schemes import SCHEMES, measured
from baseband.precoding.plan import radiated_power
from tests.reference import gaussian

SEARCHED = ("tdma", "sdma", "noma", "rsma", "pdma", "mimo-noma", "hrs")


def literal_rates(channels, errors, precoder, decoders):
    """Each stream's rate, from the covariance of all that is left at each of its decoders."""
    precoder = precoder / np.linalg.norm(precoder, axis=(1, 2), keepdims=True)
    rates = np.full(decoders.shape, np.inf)
    for stream, user in zip(*np.nonzero(decoders), strict=True):
        left = [j for j, row in enumerate(decoders) if j > stream or not row[user]]
        sinrs = []
        for g, p in zip(channels[:, user], precoder, strict=True):
            noise = 1 + errors[user] * (abs(p[~decoders[:, user]]) ** 2).sum()
            others, own = g @ p[left].T, g @ p[stream]
            covariance = noise * np.eye(len(g)) + others @ others.conj().T
            sinrs.append((own.conj() @ np.linalg.solve(covariance, own)).real)
        rates[stream, user] = np.log2(1 + np.array(sinrs)).mean()
    return rates.min(axis=1)


def best_plan(scheme, objective):
    plans = SCHEMES[scheme].propose(objective, None)
    values = [objective.weights[plan.owners[0]] @ measured(plan, objective)[0] for plan in plans]
    return max(values), plans[np.argmax(values)]


def test_the_optimiser_reaches_a_maximum_that_scipy_cannot_raise():
    rng = np.random.default_rng(1)
    channels, errors = 4 * gaussian(rng, 2, 3, 2, 3), np.array([0.5, 2, 0])
    decoders = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]], bool)
    weights, start = np.array([1, 0.5, 0.6]), gaussian(rng, 2, 3, 3)
    precoder, rates, _ = optimise(
        Downlink(channels, errors, decoders, weights), start, SHANNON, 300
    )
    assert rates == pytest.approx(literal_rates(channels, errors, precoder, decoders))

    def loss(x):
        return -weights @ literal_rates(
            channels, errors, x.view(complex).reshape(2, 3, 3), decoders
        )

    further = minimize(loss, precoder.view(float).ravel(), options={"maxiter": 3})
    assert -further.fun < 1.003 * weights @ rates


@pytest.mark.parametrize(
    ("gamma", "angle", "weights", "published"),
    [
        (1, 1, [1, 1], {"sdma": 9.87, "noma": 8.65, "rsma": 11.69, "capacity": 12.59}),
        (0.3, 1, [1, 2], {"sdma": 10.42, "noma": 13.38, "rsma": 13.45, "capacity": 13.92}),
        (1, 4, [1, 1], {"sdma": 15.25, "noma": 8.65, "rsma": 15.25, "capacity": 15.28}),
    ],
)
def test_rates_on_the_channel_of_mao_clerckx_and_li(gamma, angle, weights, published, tmp_path):
    """The figures are the best of many starts, from a separate implementation."""
    second = gamma * np.exp(1j * angle * np.pi / 9 * np.arange(4))
    np.save(tmp_path / "h.npy", np.array([np.ones(4), second])[None, :, None])
    scenario = {
        "array": {"tx_antennas": 4, "rx_antennas": 1, "users": 2},
        "channel": {"model": "file", "path": str(tmp_path / "h.npy"), "snr_db": 20},
    }
    found = {}
    for scheme in ("sdma", "noma", "rsma", "pdma"):
        adaptive = {"scheme": scheme, "goal": "sum", "weights": weights}
        result = bb.rate_study(scenario | {"adaptive": adaptive})
        found |= {scheme: result.weighted_rate, "capacity": result.capacity}
        assert np.dot(weights, [u.delivered_rate for u in result.users]) == pytest.approx(
            found[scheme]
        )
    assert found.pop("pdma") >= max(found["sdma"], found["noma"])
    assert found == pytest.approx(published, rel=0.005)


@settings(max_examples=6)
@given(
    st.tuples(st.sampled_from([1, 5]), st.integers(1, 5), st.integers(1, 2), st.integers(1, 4)),
    st.floats(-20, 50),
    st.integers(0, 2**32),
)
def test_each_scheme_keeps_its_rules_and_lies_between_those_it_contains_and_capacity(
    shape, snr_db, seed
):
    rng, users = np.random.default_rng(seed), shape[1]
    gains = 10 ** ((snr_db - 25 * rng.random((users, 1, 1))) / 20)
    channels = gains * (gaussian(rng, *shape) + 2 * gaussian(rng, *shape[2:]))
    objective = Objective(channels, np.zeros(users), rng.random(users) + 0.1)
    value = {}
    for scheme in SEARCHED:
        value[scheme], plan = best_plan(scheme, objective)
        owners, decoders = plan.owners[0], plan.decoders[0]
        assert radiated_power(plan.beams, plan.carrier_weights) == pytest.approx(1)
        served = list(dict.fromkeys(owners.tolist()))
        others = [set(np.flatnonzero(row)) - {k} for row, k in zip(decoders, owners, strict=True)]
        later = [set(served[served.index(k) + 1 :]) for k in owners]
        audiences = {frozenset(np.flatnonzero(row)) for row in decoders}
        groups = [each for each in audiences if 1 < len(each) < len(served)]
        clusters = [a for a in audiences if not any(a < b for b in audiences)]
        within = [next(c for c in clusters if k in c) & later[n] for n, k in enumerate(owners)]
        assert {
            "mimo-noma": others == within and sum(map(len, clusters)) == len(served),
            "hrs": all(a.isdisjoint(b) for a, b in combinations(groups, 2)),
            "tdma": len(served) == 1,
            "sdma": not any(others),
            "noma": others == later,
            "rsma": all(
                o in (set(), set(served) - {k}) for o, k in zip(others, owners, strict=True)
            ),
            "pdma": all(map(set.issubset, others, later)),
        }[scheme], scheme
    assert value["tdma"] <= min(value["sdma"], value["noma"]) and value["sdma"] <= value["rsma"]
    assert max(value["sdma"], value["noma"]) <= value["mimo-noma"] <= value["pdma"]
    assert value["rsma"] <= value["hrs"]
    assert max(value.values()) <= capacities(channels, objective.weights).mean() * (1 + 1e-9)


def test_noma_on_one_antenna_reaches_the_capacity():
    gains, weights = np.sqrt([[10.0, 1000, 100]]).reshape(1, 3, 1, 1), np.array([1, 0.5, 0.7])
    value = best_plan("noma", Objective(gains + 0j, np.zeros(3), weights))[0]
    assert value == pytest.approx(capacities(gains[0], weights), rel=2e-3)


def test_a_given_choice_of_decoders_is_optimised_to_the_rate_of_an_exhaustive_search():
    """One near user cancels two far users. Two separate optimisers found 31.53 bit/s/Hz."""
    phases = np.pi * np.outer(np.sin(np.radians([-28, 32, 7])), range(2))
    channels = 10 ** (np.array([[7.5], [3.5], [35]]) / 20) * np.exp(1j * phases)
    objective = Objective(channels[None, :, None], np.zeros(3), np.array([5.0, 7, 1]))
    owners, decoders = np.array([1, 0, 2]), np.array([[0, 1, 1], [1, 0, 1], [0, 0, 1]], bool)
    plan = optimised_plan(objective, owners, decoders)
    assert np.array_equal(plan.decoders[0], decoders)
    rates, _ = measured(plan, objective)
    assert objective.weights[owners] @ rates == pytest.approx(31.53, rel=0.005)
    nobody = Objective(objective.channels, np.zeros(3), np.zeros(3))
    assert optimised_plan(nobody, owners, decoders) is None


def test_the_largest_modulation_does_not_hold_tdma_behind_noma():
    objective = Objective(np.full((1, 2, 1, 1), 100 + 0j), np.zeros(2), np.ones(2), CODED_CURVE)
    tdma, noma = (best_plan(scheme, objective)[0] for scheme in ("tdma", "noma"))
    assert tdma > 1.5 * CODED_CURVE.most and tdma > 0.99 * noma


def test_poor_csi_costs_one_user_nothing_and_makes_rate_splitting_pay():
    channels = 100 * np.array([[1, 0.2], [0.3, 1]], complex).reshape(1, 2, 1, 2)
    clear, poor = (Objective(channels, np.full(2, e), np.ones(2)) for e in (0.0, 100.0))
    assert best_plan("tdma", poor)[0] == pytest.approx(best_plan("tdma", clear)[0])
    assert best_plan("sdma", poor)[0] < 0.7 * best_plan("sdma", clear)[0]
    assert best_plan("rsma", poor)[0] > 1.1 * best_plan("sdma", poor)[0]


@pytest.mark.parametrize(("snr_db", "linear", "limit"), [(10, 6.0, 6.5), (20, 12.0, 12.7)])
def test_mean_rates_in_rayleigh_fading(snr_db, linear, limit):
    keys = {"adaptive.scheme": "sdma", "adaptive.goal": "sum", "channel.snr_db": snr_db}
    result = bb.rate_study(bb.load_scenario("pluto-2x3", keys), 300)
    assert (result.delivered_rate, result.capacity) == pytest.approx((linear, limit), rel=0.04)


def test_fairness_on_a_fixed_channel_shares_the_time_equally():
    keys = {"adaptive.scheme": "tdma", "channel.model": "awgn", "channel.snr_db": 30}
    result = bb.rate_study(bb.load_scenario("near-far-1x2", keys))
    rates = [user.delivered_rate for user in result.users]
    assert rates == pytest.approx(np.log2([101, 1001]) / 2, rel=0.02)
