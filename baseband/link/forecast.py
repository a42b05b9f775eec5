"""The channel that the data frames will meet, given a sounding that is noisy and old.

Each user's channel is ``G = c Ĝ + √v W``, where ``Ĝ`` is the sounding and ``W`` is Gaussian.
Schemes plan on a summary of this distribution, and rates are chosen on random draws from it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import gammainccinv

from baseband.arrays import Complex, Mask, Real, evenly_spread, squared
from baseband.precoding.csi_error import cluster_powers
from baseband.precoding.plan import TransmitPlan, precoder_of

# A draw has so many carriers, or one if a single shape has this share of the band's power.
_CARRIERS, _FLAT = 8, 0.99
# There are enough draws for so many of them to be outages, within these limits.
_OUTAGES = 6
_DRAWS = 100, 1000
# Up to 0.5 dB of a margin lowers the whole SINR. More noise would not protect a layer, or a far
# user, whom other streams limit. A larger margin would waste such streams' rates.
_WHOLE_MARGIN = 1.12


@dataclass(frozen=True, eq=False)
class Belief:
    """The conditional mean ``c Ĝ`` and variance ``v`` of the channels, over the noise deviation.

    Attributes:
        sounded: ``Ĝ``, ``[carriers, users, rx, tx]``.
        factors: ``c``, ``[users]``.
        variances: ``v``, ``[users]``, of each entry.
        reach: ``[users, tx]``, the factor on ``v`` for each antenna's cluster. Its mean is 1.
    """

    sounded: Complex
    factors: Real
    variances: Real
    reach: Real

    @classmethod
    def at_sounding(cls, sounded: Complex, errors: Real, clusters: int = 1) -> Self:
        """The Wiener estimate. Without ``c``, the error's power would count as beam gain."""
        by_antenna = cluster_powers(sounded, clusters) + 1e-300
        powers = by_antenna.mean(axis=1)
        factors = np.maximum(powers - errors, 0) / powers
        return cls(sounded, factors, factors * errors, by_antenna / powers[:, None])

    @property
    def powers(self) -> Real:
        """``[users]``, the expected power of an entry of ``G``."""
        return self.factors**2 * squared(self.sounded).mean(axis=(0, 2, 3)) + self.variances

    def aged(self, lost: Real, mean_powers: Real) -> Self:
        """After the share ``lost = 1 − ρ²`` of each user's channel has been replaced by new."""
        variances = (1 - lost) * self.variances + lost * mean_powers
        return replace(self, factors=np.sqrt(1 - lost) * self.factors, variances=variances)


class Forecast:
    """What a belief promises in all but the share ``outage`` of the soundings.

    Args:
        margins: ``[users]``, the outer loop's factors on noise and leakage.

    Attributes:
        channels: ``Ĝ``, scaled to the SNR that each user's best beam keeps.
        leakage: ``[users]``, the variance that leakage through ``W`` stays below, for each entry.
    """

    def __init__(
        self, belief: Belief, margins: Real, outage: float, rng: np.random.Generator
    ) -> None:
        carriers, _, rx, tx = belief.sounded.shape
        self._belief, self._margins, self._outage = belief, margins, outage
        self._carriers = evenly_spread(carriers, _CARRIERS)
        shapes = _frequency_shapes(belief.sounded[self._carriers])
        shares = squared(shapes).mean(axis=0)
        if shares.max() > _FLAT:
            self._carriers, shapes = evenly_spread(carriers, 1), np.ones((1, 1), complex)
        draws = int(np.clip(_OUTAGES / outage, *_DRAWS))
        white = gaussian(rng, (draws, shapes.shape[1], rx * tx))
        # W, ``[carriers, draws, rx, tx]``. Users are rated one by one, so they can share it.
        self._scatter = np.tensordot(shapes, white, (1, 1)).reshape(-1, draws, rx, tx)
        self._sounded = belief.sounded[self._carriers]

        self.channels = belief.sounded * self._beam_amplitudes()[:, None, None]
        # Leakage is a sum of exponential terms: one for each other stream and fade in the band.
        others = min(np.count_nonzero(belief.powers) * rx, tx) - 1
        terms = max(others, 1) / max(shares @ shares, 1 / _CARRIERS)
        self.leakage: Real = belief.variances * belief.reach.max(axis=1)
        # From one antenna nothing leaks: all streams fade together, as ``channels`` shows.
        self.leakage *= gammainccinv(terms, outage) / terms if tx > 1 else 0

    def outage_sinrs(self, plan: TransmitPlan, sinrs: Real, noises: Real) -> Real:
        """Scale a plan's ``[carriers, users, streams]`` SINRs to the level that the draws keep.

        Args:
            noises: ``[users]``, the noise with the error of the receiver's own estimate.
        """
        precoder = precoder_of(plan)[self._carriers]
        expected = _effective(sinrs[self._carriers])
        kept = np.zeros_like(expected)
        for user in np.flatnonzero(plan.decoders[0].any(axis=0)):
            decoded = plan.decoders[0, :, user]
            whole = min(self._margins[user], _WHOLE_MARGIN)
            rest = self._margins[user] / whole
            mean, scatter = self._responses(user, precoder)
            responses = mean + scatter * np.where(decoded, 1, np.sqrt(rest))
            drawn = sic_sinrs(responses, decoded, rest * noises[user])
            kept[user, decoded] = self._quantile(drawn) / whole
        return sinrs * (kept / (expected + 1e-30))

    def _beam_amplitudes(self) -> Real:
        """``[users]``, the factor on ``Ĝ`` that gives the outage SNR of its strongest mode."""
        sounded = self._sounded
        modes = np.linalg.eigh((sounded @ sounded.conj().mT).sum(axis=0))[1][..., -1:]
        beams = sounded.conj().mT @ modes  # [carriers, users, tx, 1]
        lengths = np.linalg.norm(beams, axis=2, keepdims=True)
        beams = beams / (lengths + 1e-150)
        kept = []
        for user, beam in enumerate(beams.swapaxes(0, 1)):
            mean, scatter = self._responses(user, beam)
            snrs = squared(mean + scatter).sum(axis=(2, 3)) / self._margins[user]
            kept.append(self._quantile(snrs))
        sounded_snrs = _effective(squared(sounded @ beams).sum(axis=(2, 3)))
        return np.sqrt(np.array(kept) / (sounded_snrs + 1e-300))

    def _responses(self, user: int, precoder: Complex) -> tuple[Complex, Complex]:
        """The mean of ``G P``, and draws of the rest, as ``[carriers, draws, rx, streams]``."""
        belief, (carriers, draws, rx, tx) = self._belief, self._scatter.shape
        mean = belief.factors[user] * self._sounded[:, user] @ precoder
        deviations = np.sqrt(belief.variances[user] * belief.reach[user])[:, None]
        scatter = self._scatter.reshape(carriers, -1, tx) @ (deviations * precoder)
        return mean[:, None], scatter.reshape(carriers, draws, rx, -1)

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
    rx = responses.shape[-2]
    undecoded = responses[..., ~decoded]
    covariance = noise * np.eye(rx) + undecoded @ undecoded.conj().mT
    inverse = np.linalg.inv(covariance) if rx > 1 else 1 / covariance
    sinrs = []
    for stream in np.flatnonzero(decoded)[::-1]:
        response = responses[..., None, :, stream]
        mmse = (inverse * response).sum(axis=-1, keepdims=True)
        sinr = np.maximum((response.conj().mT * mmse).real.sum(axis=-2, keepdims=True), 0)
        inverse = inverse - mmse * mmse.conj().mT / (1 + sinr)  # Sherman–Morrison
        sinrs.append(sinr[..., 0, 0])
    return np.stack(sinrs[::-1], axis=-1)


def gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex:
    """Circular Gaussian numbers of unit variance."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def _effective(sinrs: Real) -> Real:
    """The SINR of a flat channel with the same capacity as ``[carriers, ...]``."""
    return np.asarray(np.expm1(np.log1p(sinrs).mean(axis=0)))


def _frequency_shapes(channels: Complex) -> Complex:
    """``[carriers, shapes]``, whose random mixtures fade across the band as the channels do."""
    carriers = len(channels)
    powers = squared(channels).mean(axis=(0, 2, 3), keepdims=True)
    rows = (channels / np.sqrt(powers + 1e-300)).reshape(carriers, -1)
    products = rows @ rows.conj().T
    by_lag = [products.diagonal(-lag).mean() for lag in range(carriers)]
    sizes, shapes = np.linalg.eigh(toeplitz(by_lag))
    sizes = np.maximum(sizes, 1e-300)
    return np.asarray(shapes * np.sqrt(sizes * carriers / sizes.sum()))
