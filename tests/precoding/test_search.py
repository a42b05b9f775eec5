from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from baseband.precoding.adaptive.families import FAMILIES, identity, members
from baseband.precoding.adaptive.optimiser import RateCurve
from baseband.precoding.adaptive.problem import Objective, PrecoderProblem, Stream
from tests.precoding.exhaustive import family, line_of_sight, optimum, random_objective, searched
from tests.reference import gaussian

SCHEMES = ("sdma", "rsma", "mimo-noma", "hrs", "pdma")


@pytest.mark.parametrize("scheme", [*SCHEMES, "noma"])
def test_joining_users_one_by_one_gives_the_whole_family(scheme):
    names = (scheme, *FAMILIES[scheme].contains)
    ours = {identity(schedule) for name in names for schedule in members(name, 4)}
    defined = {
        identity(tuple(Stream(owner, 0, decoders - {owner}) for owner, decoders in schedule))
        for schedule in family(scheme, [4, 3, 2, 1])
    }
    # hrs also has the pairs in which the user of less weight owns the common stream.
    extra = set(map(identity, members("pairs", 4))) if scheme == "hrs" else set()
    assert ours == defined | extra


@pytest.mark.parametrize(
    ("angles_deg", "gains_db", "weights", "expected"),
    [
        ([-30, 30, -28, 32], [10, 10, 28, 28], [3, 3, 1, 1], [20.76, 20.76, 27.18, 27.18, 27.18]),
        ([-28, 32, 7], [7.5, 3.5, 35], [5, 7, 1], [25.54, 25.82, 26.36, 26.36, 31.53]),
    ],
)
def test_rates_where_patterns_matter(angles_deg, gains_db, weights, expected):
    """The figures are of an exhaustive search by a separate implementation."""
    channels = line_of_sight(angles_deg, gains_db)
    objective = Objective(channels, np.zeros(len(weights)), np.array(weights, float))
    found = [searched(scheme, objective) for scheme in SCHEMES]
    assert found == pytest.approx(expected, rel=0.003)


@pytest.mark.parametrize(
    ("scheme", "users", "tx", "rx", "coded"),
    [
        ("noma", 4, 2, 1, False),
        ("mimo-noma", 3, 2, 2, True),
        ("hrs", 3, 2, 1, True),
        ("pdma", 3, 2, 1, False),
    ],
)
def test_a_search_is_within_one_percent_of_an_exhaustive_one(scheme, users, tx, rx, coded):
    rng = np.random.default_rng([len(scheme), users, tx])
    objective = random_objective(rng, users, tx, rx, coded)
    # From so few starts the reference can fall short itself, so it bounds the search loosely above.
    assert 0.99 < searched(scheme, objective) / optimum(scheme, objective, starts=2) < 1.05


def test_a_near_user_cancels_two_far_users_among_many():
    """The three users of 31.53 bit/s/Hz, and three who are worth little."""
    channels = line_of_sight([-28, 32, 7, -50, 0, 55], [7.5, 3.5, 35, 10, 5, 15])
    objective = Objective(channels, np.zeros(6), np.array([5, 7, 1, 1, 1, 1.0]))
    assert searched("pdma", objective) > 0.99 * 31.53


def test_sdma_chooses_well_among_eight_users():
    rng, shares = np.random.default_rng(0), []
    subsets = [each for size in (2, 3, 4) for each in combinations(map(Stream, range(8)), size)]
    for _ in range(2):
        objective = Objective(10 * gaussian(rng, 1, 8, 1, 4), np.zeros(8), rng.uniform(0.3, 1, 8))
        problem = PrecoderProblem(objective, [0])
        best = max(problem.evaluate(each, problem.start(each), 100).value for each in subsets)
        shares.append(searched("sdma", objective) / objective.weights.max() / best)
    assert np.mean(shares) > 0.995


@pytest.mark.parametrize(("tx", "owners", "beams"), [(2, [0, 1, 2], 2), (4, [0, 0, 1], 2)])
def test_pilots_are_charged_for_beams_and_not_for_streams(tx, owners, beams):
    channels = 10 * gaussian(np.random.default_rng(0), 1, 3, 1, tx)
    free = Objective(channels, np.zeros(3), np.ones(3))
    charged = replace(free, curve=RateCurve(pilot_cost=0.1))
    schedule = tuple(map(Stream, owners))
    start = PrecoderProblem(free, [0]).start(schedule)
    values = [
        PrecoderProblem(each, [0]).evaluate(schedule, start).value for each in (free, charged)
    ]
    assert values[1] == pytest.approx(values[0] * (1 - 0.1 * beams))
