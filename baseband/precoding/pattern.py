"""Patterns: which beams carry which users, at what power, in which streams."""

from __future__ import annotations

from contextlib import suppress
from itertools import combinations, islice

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Complex, Integer, Mask, Real
from baseband.errors import InputError

DEFAULT_MU = 0.25

_PAPER_3X5 = ((1, 1, 0, 1, 0), (1, 1, 1, 0, 0), (1, 0, 1, 0, 1))


def pattern_matrix(beams: int, users: int, scheme: str = "pdma") -> Integer:
    """The beam allocation matrix ``B`` of a scheme.

    Args:
        beams: The number of rows.
        users: The number of columns.
        scheme: ``"oma"`` is the identity, and ``"pnoma"`` is ``[I I ...]``. ``"pdma"`` has distinct
            columns, with higher diversity first. For 3×5 it is the paper's matrix (5).

    Returns:
        ``[beams, users]``, with 1 where a beam carries a user.

    >>> pattern_matrix(2, 3).tolist()
    [[1, 1, 0], [1, 0, 1]]
    """
    return scheme_pattern(beams, users, scheme, clusters=1)


def scheme_pattern(beams: int, users: int, scheme: str, clusters: int) -> Integer:
    """As ``pattern_matrix``, with one block for each of the ``clusters``. The sizes are totals."""
    if scheme not in ("pdma", "pnoma", "oma"):
        raise InputError(f"scheme is {scheme!r}; use pdma, pnoma or oma")
    if min(beams, users) < 1:
        raise InputError(f"beams and users must be 1 or more, not {beams} and {users}")
    if beams > users:
        raise InputError(
            f"{beams} beams need at least as many users, not {users}; set array.beams = {users}"
        )
    if scheme == "oma" and users != beams:
        raise InputError(
            f"oma has one user on each beam, so it needs array.users = {beams}, not {users}; "
            f'to keep {users} users, set pattern.scheme = "pnoma"'
        )
    block = _cluster_pattern(beams // clusters, users // clusters, scheme)
    return np.kron(np.eye(clusters, dtype=np.int64), block)


def _cluster_pattern(beams: int, users: int, scheme: str) -> Integer | Mask:
    if scheme != "pdma":
        return np.equal.outer(np.arange(beams), np.arange(users) % beams)
    if users > 2**beams - 1:
        raise InputError(
            f"pdma on {beams} beam(s) has patterns for {2**beams - 1} user(s) in a cluster, not "
            f'{users}; set pattern.scheme = "pnoma", which takes any number'
        )
    if (beams, users) == (3, 5):
        return np.array(_PAPER_3X5)
    subsets = (s for size in range(beams, 0, -1) for s in combinations(range(beams), size))
    return np.column_stack([np.isin(range(beams), subset) for subset in islice(subsets, users)])


def checked_pattern(matrix: ArrayLike) -> Integer:
    """A user's own matrix as an array, or an error that says what is wrong with it."""
    try:
        pattern = np.asarray(matrix)
    except ValueError:
        raise InputError("the pattern's rows differ in length; give each user an entry") from None
    if pattern.ndim != 2 or pattern.size == 0 or not ((pattern == 0) | (pattern == 1)).all():
        raise InputError("a pattern is rows of 0 and 1, as in [[1, 1, 0], [1, 0, 1]]")
    for axis, name, other in ((0, "user", "beam"), (1, "beam", "user")):
        empty = np.flatnonzero(pattern.sum(axis=axis) == 0)
        if empty.size:
            raise InputError(f"{name} {empty[0] + 1} has no {other} in the pattern; give it a 1")
    return pattern.astype(np.int64)


def selected_users(pattern: ArrayLike) -> Integer:
    """The column that each beam is steered to: the paper's Ω, ``[beams]``, counted from 0.

    The columns are distinct, or ``G_C`` would be singular, and each lies on its beam. Among such
    choices, the result has the least sum. Ties are broken in lexicographic order.

    >>> selected_users(pattern_matrix(3, 5)).tolist()
    [0, 1, 2]
    """
    allowed = checked_pattern(pattern)
    beams, users = allowed.shape
    first_free: list[int] = []
    for row in allowed.tolist():
        free = [n for n in range(min(beams, users)) if row[n] and n not in first_free]
        first_free += free[:1]
    if len(first_free) == beams:  # this is the least sum, and avoids the slow import of scipy
        return np.array(first_free, dtype=np.int64)

    costs = np.where(allowed, np.arange(users), np.inf)
    least = _least_sum(costs)
    if least < np.inf:
        # Give each beam in turn the first column with which the least sum can still be reached.
        for row in costs:
            for column in np.flatnonzero(row < np.inf):
                row[:] = np.inf
                row[column] = column
                if _least_sum(costs) == least:
                    break
        return costs.argmin(axis=1)
    remedy = f"give it at most {users} row(s), and lower array.beams to match"
    if beams <= users:
        remedy = f"set pattern.matrix = {(allowed | np.eye(beams, users, dtype=int)).tolist()}"
    raise InputError(
        "steering needs a different user on each beam, and this pattern has no such choice; "
        + remedy
    )


def _least_sum(costs: Real) -> float:
    """The least cost of a different column for each row, or infinity if there is no such choice."""
    from scipy.optimize import linear_sum_assignment

    with suppress(ValueError):  # there is no assignment
        rows, columns = linear_sum_assignment(costs)
        if len(rows) == len(costs):
            return float(costs[rows, columns].sum())
    return np.inf


def own_cluster(shape: tuple[int, ...], clusters: int) -> Mask:
    """``[beams, users]``: true in the blocks along the diagonal, one for each cluster."""
    beams, users = (np.arange(size) * clusters // size for size in shape)
    return np.equal.outer(beams, users)


def nulled_entries(pattern: Integer, clusters: int = 1) -> Mask:
    """``[beams, users]``: true where zero forcing hides a beam from another beam's user."""
    selected = selected_users(pattern)
    nulled = np.zeros(pattern.shape, dtype=bool)
    nulled[:, selected] = ~np.eye(len(selected), dtype=bool)
    return nulled & own_cluster(pattern.shape, clusters)


def fixed_ratio_power(pattern: ArrayLike, mu: float = DEFAULT_MU) -> Real:
    """The paper's fixed-ratio powers, ``[beams, users]``, which sum to 1.

    Each beam gets an equal share. The j-th user on a beam gets a part proportional to μ^(j−1).

    >>> fixed_ratio_power([[1, 1]], mu=0.25).tolist()
    [[0.8, 0.2]]
    """
    allowed = checked_pattern(pattern)
    if not 0 < mu < np.inf:
        raise InputError(f"mu must be above 0, not {mu}")
    # Exponents count from each beam's strongest user, so that no power overflows.
    strongest = 1 if mu <= 1 else allowed.sum(axis=1, keepdims=True)
    parts = allowed * float(mu) ** ((np.cumsum(allowed, axis=1) - strongest) * allowed)
    return parts / parts.sum(axis=1, keepdims=True) / len(allowed)


def stream_weights(
    amplitudes: Real | Complex, allowed: Integer, streams: str = "shared"
) -> tuple[Complex, Integer]:
    """The matrix ``M`` of ``t = M s``, equation (4), from ``[..., beams, users]`` amplitudes.

    Shared streams send a user's one symbol on all of its beams. Independent streams send a
    separate symbol for each ``allowed`` entry, ordered by column and then by beam.

    Returns:
        ``M`` as ``[..., beams, streams]``, and the column that each stream belongs to.
    """
    if streams == "shared":
        return amplitudes.astype(np.complex128), np.arange(allowed.shape[1])
    columns, beams = np.nonzero(allowed.T)
    weights = np.zeros((*amplitudes.shape[:-1], len(columns)), dtype=np.complex128)
    weights[..., beams, np.arange(len(columns))] = amplitudes[..., beams, columns]
    return weights, columns
