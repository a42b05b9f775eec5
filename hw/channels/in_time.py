"""How a channel changes in time, from the start of a drop."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hw.phasors import phasor

Taps = NDArray[np.complex64]
Real = NDArray[np.float64]
# From the times ``[drops or 1, 1, times]`` to ``[drops, users, times, rx, tx, taps]``.
Motion = Callable[[Real], Taps]

_MODES = 3
_TONES = 17
JAKES_DRAWS = _MODES + _TONES


@dataclass(frozen=True, eq=False)
class Drop:
    """A batch of independent drops of a channel, each at any time after its start.

    Times broadcast to ``[drops, times]``, so a plain list applies to all drops.

    Attributes:
        delays: The delay of each tap in samples, which need not be whole.
        doppler_hz: The largest Doppler shift. It is 0 for a static channel.
    """

    motion: Motion
    delays: Real
    doppler_hz: float

    def taps(self, times_s: ArrayLike) -> Taps:
        """``[drops, times, users, rx, tx, taps]``."""
        return self.motion(np.array(times_s, float, ndmin=2)[:, None]).swapaxes(1, 2)

    def response(self, cycles_per_sample: ArrayLike, times_s: ArrayLike) -> Taps:
        """The frequency response, ``[drops, times, frequencies, users, rx, tx]``.

        Args:
            cycles_per_sample: ``[frequencies]``, or ``[drops, frequencies]``.
        """
        taps = self.motion(np.array(times_s, float, ndmin=2)[:, None])
        delayed = phasor(-self.delays[:, None] * np.asarray(cycles_per_sample)[..., None, :])
        response = taps.reshape(len(taps), -1, len(self.delays)) @ delayed
        return response.reshape(*taps.shape[:-1], -1).transpose(0, 2, 5, 1, 3, 4)


def jakes_motion(start: Taps, later: Taps, doppler_hz: float, rng: np.random.Generator) -> Motion:
    """Fading with the autocorrelation ``J0(2π f_D τ)``, from independent draws of zero mean.

    Args:
        start: The channel at time 0, ``[drops, users, rx, tx, taps]``.
        later: Further draws, ``[drops, users, JAKES_DRAWS − 1, rx, tx, taps]``.
    """
    draws = np.concatenate([start[:, :, None], later], axis=2)
    angles = 2 * np.pi * (np.arange(_TONES) + rng.random((len(draws), 1, 1, 1))) / _TONES
    rows = draws.reshape(*draws.shape[:3], -1)

    def motion(times_s: Real) -> Taps:
        taps = _jakes_weights(doppler_hz * times_s[..., None], angles) @ rows
        return taps.reshape(*taps.shape[:3], *draws.shape[3:])

    return motion


def _jakes_weights(cycles: Real, angles: Real) -> Taps:
    """The weights ``[..., JAKES_DRAWS]``, of unit norm, at ``cycles = f_D t``.

    A wave from the angle θ has the phasor ``exp(jx cos θ)``, with ``x = 2π f_D t``. One draw for
    each of a few ``angles`` gives J0 as a mean over drops, but leaves each drop with a false
    correlation of ``1 / √angles`` at long lags. A large array would turn that into beam gain.

    So the first modes of ``exp(jx cos θ) = J0(x) + 2 Σ jⁿ Jn(x) cos nθ`` get separate draws, and
    the angles carry only the rest. Those modes make up the channel near time 0, where it is
    sounded. Its correlation with any later time is then J0 in every drop.
    """
    from scipy.special import jv

    orders = np.arange(_MODES)
    norms = np.where(orders, np.sqrt(2), 1)
    modes = (norms * 1j**orders * jv(orders, 2 * np.pi * cycles)).astype(np.complex64)
    shapes = (norms[:, None] * np.cos(orders[:, None] * angles)).astype(np.complex64)
    rest = (phasor(cycles * np.cos(angles)) - modes @ shapes) / np.float32(np.sqrt(_TONES))
    weights = np.concatenate([np.broadcast_to(modes, (*rest.shape[:-1], _MODES)), rest], axis=-1)
    return weights / np.sqrt(np.vecdot(weights, weights).real)[..., None]
