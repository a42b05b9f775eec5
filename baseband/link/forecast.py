"""The channel that the data frames will see, given a sounding that is noisy and old.

Each user's channel is ``G = c Ĝ + √v W``, where ``Ĝ`` is the sounding and ``W`` is Gaussian.
Schemes plan on a summary of this distribution, and rates are chosen on random draws from it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import gammainccinv

from baseband.arrays import Complex, Integer, Mask, Real, energy, evenly_spread, squared
from baseband.kernels.jit import kernel
from baseband.precoding.csi_error import cluster_powers, complex_noise
from baseband.precoding.plan import TransmitPlan, precoder_of

# A draw has this many carriers, or one if a single shape has this share of the band's power.
_CARRIERS, _FLAT = 8, 0.99
# There are enough draws for this many of them to be outages, within these limits.
_OUTAGES = 6
_FEWEST_DRAWS, _MOST_DRAWS = 100, 1000
# The first 0.5 dB of a margin lowers the whole SINR, which also protects a stream that other
# streams limit. The rest of the margin raises only the noise and the leakage.
_WHOLE_MARGIN = 1.12


@dataclass(frozen=True, eq=False)
class Belief:
    """The conditional mean ``c Ĝ`` and variance ``v`` of the channels, over the noise deviation.

    Attributes:
        sounded: ``Ĝ``, ``[carriers, users, rx, tx]``.
        sounded_powers: ``[users]``, the mean power of its entries.
        factors: ``c``, ``[users]``.
        variances: ``v``, ``[users]``, of each entry.
        reach: ``[users, tx]``, the factor on ``v`` for each antenna's cluster. Its mean is 1.
    """

    sounded: Complex
    sounded_powers: Real
    factors: Real
    variances: Real
    reach: Real

    @classmethod
    def at_sounding(cls, sounded: Complex, errors: Real, clusters: int = 1) -> Self:
        """The Wiener estimate. Without ``c``, the error's power would count as beam gain."""
        by_antenna = cluster_powers(sounded, clusters)
        powers = by_antenna.mean(axis=1)
        above_zero = powers + 1e-300
        factors = np.maximum(above_zero - errors, 0) / above_zero
        reach = (by_antenna + 1e-300) / above_zero[:, None]
        return cls(sounded, powers, factors, factors * errors, reach)

    @property
    def powers(self) -> Real:
        """``[users]``, the expected power of an entry of ``G``."""
        return self.factors**2 * self.sounded_powers + self.variances

    def aged(self, lost: Real, mean_powers: Real) -> Self:
        """After the share ``lost = 1 − ρ²`` of each user's channel has changed."""
        variances = (1 - lost) * self.variances + lost * mean_powers
        return replace(self, factors=np.sqrt(1 - lost) * self.factors, variances=variances)


class Forecast:
    """The SNRs that a ``Belief`` exceeds with the probability ``1 − outage``.

    Args:
        margins: ``[users]``, the outer loop's factors on noise and leakage.

    Attributes:
        channels: ``Ĝ``, scaled to the outage SNR of each user's best beam.
        leakage: ``[users]``, the variance that leakage through ``W`` stays below, for each entry.
    """

    def __init__(
        self, belief: Belief, margins: Real, outage: float, rng: np.random.Generator
    ) -> None:
        _, _, rx, tx = belief.sounded.shape
        self._belief, self._margins, self._outage = belief, margins, outage
        self._carriers, shapes = _frequency_shapes(belief.sounded)
        shares = energy(shapes, axis=0) / len(shapes)
        draws = min(max(int(_OUTAGES / outage), _FEWEST_DRAWS), _MOST_DRAWS)
        white = complex_noise(rng, (draws, shapes.shape[1], rx * tx), dtype=np.float64)
        # W, ``[carriers, draws · rx, tx]``. Users are rated one by one, so they can share it.
        self._scatter = (shapes @ white).swapaxes(0, 1).reshape(len(shapes), -1, tx)
        self._deviations = np.sqrt(belief.variances[:, None] * belief.reach)
        self._sounded = belief.sounded[self._carriers]

        self.channels = belief.sounded * self._beam_amplitudes()[:, None, None]
        # Leakage is a sum of exponential terms: one for each other stream and fade in the band.
        others = min(np.count_nonzero(belief.powers) * rx, tx) - 1
        terms = max(others, 1) / max(float(shares @ shares), 1 / _CARRIERS)
        self.leakage: Real = belief.variances * belief.reach.max(axis=1)
        # From one antenna nothing leaks: all streams fade together, as ``channels`` shows.
        self.leakage *= gammainccinv(terms, outage) / terms if tx > 1 else 0

    def outage_sinrs(self, plan: TransmitPlan, sinrs: Real, noises: Real) -> Real:
        """Scale a plan's ``[carriers, users, streams]`` SINRs to their outage levels in the draws.

        Args:
            noises: ``[users]``, the noise with the error of the receiver's own estimate.
        """
        precoder = precoder_of(plan)[self._carriers]
        expected = _effective(sinrs[self._carriers])
        carriers, _, rx, _ = self._sounded.shape
        means = self._belief.factors[:, None, None] * self._sounded @ precoder[:, None]
        kept = np.zeros(expected.shape)
        for user, decoded in enumerate(plan.decoders[0].T):
            if not decoded.any():
                continue
            whole = min(self._margins[user], _WHOLE_MARGIN)
            rest = self._margins[user] / whole
            deviations = self._deviations[user, :, None] * np.where(decoded, 1, rest**0.5)
            scatter = self._scatter @ (deviations * precoder)
            responses = means[:, user, None] + scatter.reshape(carriers, -1, rx, len(decoded))
            drawn = sic_sinrs(responses, decoded, rest * noises[user])
            kept[user, decoded] = self._quantile(drawn) / whole
        return sinrs * (kept / (expected + 1e-30))

    def _beam_amplitudes(self) -> Real:
        """``[users]``, the factor on ``Ĝ`` that gives the outage SNR of its strongest mode."""
        sounded = self._sounded
        carriers, users, rx, _ = sounded.shape
        modes = np.linalg.eigh((sounded @ sounded.conj().mT).sum(axis=0))[1][..., -1:]
        beams = (sounded.conj().mT @ modes)[..., 0]  # [carriers, users, tx]
        beams = beams / (np.sqrt(energy(beams, axis=2))[..., None] + 1e-150)
        gains = (sounded @ beams[..., None])[..., 0].mT  # [carriers, rx, users]
        scatter = (self._scatter @ (self._deviations * beams).mT).reshape(carriers, -1, rx, users)
        snrs = energy(self._belief.factors * gains[:, None] + scatter, axis=2) / self._margins
        return np.sqrt(self._quantile(snrs) / (_effective(energy(gains, axis=1)) + 1e-300))

    def _quantile(self, sinrs: Real) -> Real:
        """The effective SINR at the outage, of ``[carriers, draws, ...]``."""
        ordered = np.sort(_effective(sinrs), axis=0)
        # A new draw falls below the k-th lowest of n with the probability k / (n + 1).
        return ordered[max(round(self._outage * (len(ordered) + 1)) - 1, 0)]


def sic_sinrs(responses: Complex, decoded: Mask, noise: float) -> Real:
    """The MMSE SINRs ``[..., decoded streams]`` of a user who cancels each stream after decoding.

    Args:
        responses: ``G P``, ``[..., rx, streams]``, with the streams in the order of decoding.
    """
    *batch, rx, streams = responses.shape
    flat = np.ascontiguousarray(responses, np.complex128).reshape(-1, rx, streams)
    sinrs = np.empty((len(flat), streams))
    # Add the streams that are never decoded, and then the others from the last to the first.
    order = np.lexsort((-np.arange(streams), decoded))
    _fill_sinrs(flat, order, float(noise), sinrs)
    return sinrs[:, decoded].reshape(*batch, -1)


@kernel(fastmath={"reassoc", "contract"})
def _fill_sinrs(responses: Complex, order: Integer, noise: float, sinrs: Real) -> None:
    """Each stream's SINR against the noise and the streams before it, by Sherman–Morrison."""
    draws, rx, _ = responses.shape
    inverse, mmse = np.empty((rx, rx), np.complex128), np.empty(rx, np.complex128)
    for n in range(draws):
        for a in range(rx):
            for b in range(rx):
                inverse[a, b] = (a == b) / noise
        for stream in order:
            sinr = 0.0
            for a in range(rx):
                total = 0j
                for b in range(rx):
                    total += inverse[a, b] * responses[n, b, stream]
                mmse[a] = total
                sinr += (responses[n, a, stream].conjugate() * total).real
            sinr = sinrs[n, stream] = max(sinr, 0.0)
            for a in range(rx):
                factor = mmse[a] * (1 / (1 + sinr))
                for b in range(rx):
                    inverse[a, b] -= factor * mmse[b].conjugate()


def _effective(sinrs: Real) -> Real:
    """The SINR of a flat channel with the same capacity as ``[carriers, ...]``."""
    return sinrs[0] if len(sinrs) == 1 else np.expm1(np.log1p(sinrs).mean(axis=0))


def _frequency_shapes(channels: Complex) -> tuple[Integer, Complex]:
    """Some carriers, and ``[carriers, shapes]`` whose random mixtures fade as the channels do."""
    flat = evenly_spread(len(channels), 1), np.ones((1, 1), complex)
    if len(channels) == 1:
        return flat
    chosen = evenly_spread(len(channels), _CARRIERS)
    channels, carriers = channels[chosen], len(chosen)
    powers = squared(channels).mean(axis=(0, 2, 3), keepdims=True)
    rows = (channels / np.sqrt(powers + 1e-300)).reshape(carriers, -1)
    products = rows @ rows.conj().T
    by_lag = [products.diagonal(-lag).mean() for lag in range(carriers)]
    sizes, shapes = np.linalg.eigh(toeplitz(by_lag))
    sizes = np.maximum(sizes, 1e-300)
    shares = sizes / sizes.sum()
    return flat if shares.max() > _FLAT else (chosen, shapes * np.sqrt(shares * carriers))
