"""An error of a given size in the channel that the transmitter knows."""

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Complex, Real, squared


def complex_noise(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    variance: float = 1.0,
    dtype: type = np.float32,
) -> Complex:
    """Circular complex Gaussian numbers, whose real and imaginary parts have this ``dtype``."""
    parts = rng.standard_normal((*shape, 2), dtype=dtype) * (variance / 2) ** 0.5
    return parts.view(np.result_type(dtype, np.complex64))[..., 0]


def with_csi_error(
    channels: Complex,
    error_db: float | None,
    user_powers: Real | None,
    rng: np.random.Generator,
    cluster_gains: ArrayLike = ((1.0,),),
) -> Complex:
    """``G + E``, with independent Gaussian entries that are the same on every carrier.

    Args:
        channels: ``[batch, carriers, users, rx, tx]``.
        error_db: The variance of ``E`` over the user's mean power, or ``None`` for no error.
        user_powers: That power, ``[users]``. By default, that of each channel's own entries.
        cluster_gains: ``[users, clusters]``, the factor on that power from each cluster.
    """
    if error_db is None:
        return channels
    batch, _, users, rx, tx = channels.shape
    clusters = np.shape(cluster_gains)[1]
    if user_powers is None:
        powers = cluster_powers(channels, clusters)
    else:
        powers = (user_powers[:, None] * np.asarray(cluster_gains)).repeat(tx // clusters, axis=1)
    deviation = np.sqrt(powers * 10 ** (error_db / 10))[..., None, :, None, :]
    return channels + deviation * complex_noise(rng, (batch, 1, users, rx, tx), dtype=np.float64)


def cluster_powers(channels: Complex, clusters: int) -> Real:
    """``[..., users, tx]``, the mean power of each user's entries from each antenna's cluster."""
    by_antenna = squared(channels).mean(axis=(-4, -2))
    by_cluster = by_antenna.reshape(*by_antenna.shape[:-1], clusters, -1).mean(axis=-1)
    return np.asarray(by_cluster.repeat(channels.shape[-1] // clusters, axis=-1))
