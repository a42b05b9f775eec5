import numpy as np
from scipy.optimize import rosen, rosen_der

from baseband.precoding.min_ber.descent import descend


def valley(_, points):
    return 100 * rosen(points.T), 100 * np.array([rosen_der(point) for point in points])


def test_descent_finds_the_bottom_of_rosenbrocks_valley():
    points, values = descend(valley, np.array([[-1.2, 1.0], [0.0, 0.0], [1.0, 1.0]]), 200)
    assert np.abs(points - 1).max() < 0.02
    assert np.array_equal(values, valley(None, points)[0])


def test_descent_never_rises_however_soon_it_is_stopped():
    start = np.random.default_rng(0).normal(size=(20, 3))
    values = np.array([descend(valley, start, evaluations)[1] for evaluations in range(1, 8)])
    assert (np.diff(values, axis=0) <= 0).all()
    assert (values[-1] < values[0]).all()
