"""An error of a given size in the channel that the transmitter knows."""

import numpy as np

from baseband.arrays import Complex, Real, squared


def with_csi_error(
    channels: Complex, error_db: float | None, user_powers: Real | None, rng: np.random.Generator
) -> Complex:
    """``G + E``, with independent Gaussian entries that are the same on every carrier.

    Args:
        channels: ``[batch, carriers, users, rx, tx]``.
        error_db: The variance of ``E`` over the user's mean power, or ``None`` for no error.
        user_powers: That power, ``[users]``. By default, that of each channel's own entries.
    """
    if error_db is None:
        return channels
    batch, _, users, rx, tx = channels.shape
    powers = squared(channels).mean(axis=(1, 3, 4)) if user_powers is None else user_powers[None]
    deviation = np.sqrt(powers * 10 ** (error_db / 10) / 2)[:, None, :, None, None]
    return channels + deviation * (rng.standard_normal((batch, 1, users, rx, tx, 2)) @ [1, 1j])
