"""What ``min-ber`` minimises: a bound on the mean BER over users and carriers."""

from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Complex, Integer, Real, evenly_spread, squared
from baseband.detection.detector import Detector
from baseband.kernels.solves import NULL
from baseband.precoding.min_ber.bounds import Cases, user_bounds
from baseband.precoding.pattern import stream_weights
from baseband.precoding.plan import subband_of_carrier
from baseband.precoding.policy import Policy
from baseband.precoding.steering import Steering, channels_of

# Each carrier counts twice: as sounded, and with this weight on a radio that adds distortion. The
# second term matters only where the first leaves almost no errors, and there it adds margin.
DISTORTED_WEIGHT = 1e-3
# The distortion is 3 dB below the signal for each bit to be told apart, and 12 dB more.
_HEADROOM = 16.0
_MAX_SNR = 1e12  # what complex64 samples resolve
# A receiver learns G F from pilots, and the error of that reaches it through M. This is its
# variance against the noise. It penalises large weights that cancel in the air.
PILOT_NOISE = 1 / 16
# Each user has a gradient as large as M, so a large pattern is measured a few weights at a time.
_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True)
class Bands:
    """A list of subbands, each with its beams and its assignment of users to columns.

    Attributes:
        channels: ``G F`` in units of the noise, ``[bands, carriers, 2, columns, rx, beams]``: as
            sounded, and with distortion. It is reduced to no more rows than beams.
        grams: ``Fᴴ F + PILOT_NOISE · I``, ``[bands, carriers, beams, beams]``. To charge power for
            the pilots' error is the same as to add it to the noise.
        portions: ``[bands, carriers]``, each carrier's part of the whole band.
        bits_per_symbol: ``[bands, streams]``.
        columns: ``[streams]``, the column of each stream.
        entries: The beams and the streams of the entries of ``M`` that the pattern allows.
    """

    channels: Complex
    grams: Complex
    portions: Real
    bits_per_symbol: Integer
    columns: Integer
    entries: tuple[Integer, ...]
    detector: Detector

    def thinned(self, carriers: int) -> "Bands":
        """The same subbands, each seen on at most so many evenly spread carriers."""
        if carriers >= self.portions.shape[1]:
            return self
        kept = evenly_spread(self.portions.shape[1], carriers)
        return replace(
            self,
            channels=np.ascontiguousarray(self.channels[:, kept]),
            grams=self.grams[:, kept],
            portions=np.repeat(self.portions.sum(axis=1, keepdims=True) / carriers, carriers, 1),
        )


def _distortion(policy: Policy, rx: int) -> float:
    """The power of the assumed distortion against the signal's. Denser constellations get less."""
    bits_per_symbol = np.sort(policy.bits_per_symbol)[::-1]
    on_one_beam = bits_per_symbol[: policy.most_users_on_a_beam].sum()
    on_one_antenna = bits_per_symbol.sum() / min(rx, len(policy.pattern))
    return max(2.0 ** -max(on_one_beam, on_one_antenna) / _HEADROOM, 1 / _MAX_SNR)


def split_bands(steering: Steering, policy: Policy, subbands: int) -> Bands:
    """Cut the designs into subbands. Band ``i * subbands + j`` is design ``i``'s ``j``-th."""
    batch, carriers, _, rx, tx = steering.channels.shape
    beams = len(policy.pattern)
    effective = steering.effective
    ordered = channels_of(steering.channels, steering.users)
    gains = squared(effective).sum(axis=-2, keepdims=True)
    effective = effective * (gains > NULL * gains.sum(axis=-1, keepdims=True))
    if rx > beams:
        effective = np.asarray(np.linalg.qr(effective, mode="r"))
    # A radio distorts both what its beams bring, and what they would bring if they did not null.
    received = gains.mean(axis=(-1, -2)) + squared(ordered).sum(axis=-1).sum(axis=-1) / tx
    noise = 1 + received[:, :, None] * np.array([[1 / _MAX_SNR], [_distortion(policy, rx)]])
    both = effective[:, :, None] / np.sqrt(noise)[..., None, None]

    # A shorter subband repeats its last carrier, with a portion of 0.
    sizes = np.bincount(subband_of_carrier(carriers, subbands))[:, None]
    position = np.arange(sizes.max())
    members = np.cumsum(sizes, axis=0) - sizes + np.minimum(position, sizes - 1)
    grams = steering.gram + PILOT_NOISE * np.eye(beams)
    allowed, columns = stream_weights(policy.pattern * 1.0, policy.pattern, policy.streams)
    bits_per_symbol = np.array(policy.bits_per_symbol)[steering.users[:, columns]]
    return Bands(
        channels=np.ascontiguousarray(both[:, members].reshape(-1, len(position), *both.shape[2:])),
        grams=grams[:, members].reshape(-1, len(position), beams, beams),
        portions=np.tile((position < sizes) / carriers, (batch, 1)),
        bits_per_symbol=np.repeat(bits_per_symbol, subbands, axis=0),
        columns=columns,
        entries=allowed.nonzero(),
        detector=policy.detector,
    )


def band_measure(bands: Bands, which: Integer, weights: Complex) -> tuple[Real, Complex]:
    """The measure of ``[count, beams, streams]`` weights on the bands ``which``, and its gradient.

    The weights are scaled to unit power on each carrier, so their size has no effect.
    """
    for_one = bands.portions.shape[1] * bands.channels.shape[3] * weights[0].size
    step = max(_VALUES_AT_ONCE // for_one, 1)
    if len(which) > step:
        runs = (slice(first, first + step) for first in range(0, len(which), step))
        values, gradients = zip(
            *(band_measure(bands, which[n], weights[n]) for n in runs), strict=True
        )
        return np.concatenate(values), np.concatenate(gradients)

    count, carriers = len(which), bands.portions.shape[1]
    grams = bands.grams[which]
    covariance = np.einsum("pis,pjs->pij", weights.conj(), weights)
    scale = 1 / np.sqrt(np.einsum("pcij,pij->pc", grams, covariance).real + 1e-100)
    scaled = np.repeat(scale, 2, axis=1)[..., None, None] * weights[:, None]
    sent = weights.any(axis=1, keepdims=True) & (bands.columns == np.unique(bands.columns)[:, None])
    cases = Cases(
        channels=bands.channels.reshape(-1, *bands.channels.shape[3:]),
        bits_per_symbol=np.repeat(bands.bits_per_symbol, 2 * carriers, axis=0),
        links=(which[:, None] * 2 * carriers + np.arange(2 * carriers)).ravel(),
        weights=scaled.reshape(-1, *weights.shape[1:]),
        shares=np.repeat(sent / sent.sum(axis=2, keepdims=True), 2 * carriers, axis=0),
    )
    bounds, d_scaled = user_bounds(cases, bands.detector)
    bounds = bounds.reshape(count, carriers, 2, -1)
    portions = bands.portions[which][..., None, None] * [[1], [DISTORTED_WEIGHT]] / sent.shape[1]
    slopes = np.ones_like(bounds)
    if bands.detector.joint:
        # A large union bound counts each error many times. Taken in full, it would let one user in
        # a deep fade draw the power that all the others need.
        bounds, slopes = np.log1p(bounds), 1 / (1 + bounds)

    # The chain rule: through the sum over users, and then through the scale of each carrier.
    factors = (portions * slopes).reshape(count, carriers, -1) * scale[..., None]
    parts = d_scaled.view(np.float64).reshape(*factors.shape, -1)
    d_weights = np.einsum("pck,pckx->pcx", factors, parts)
    along = np.einsum("pcx,px->pc", d_weights, weights.reshape(count, -1).view(np.float64))
    d_covariance = np.einsum("pc,pcij->pij", along * scale**2, grams)
    gradient = d_weights.sum(axis=1).view(np.complex128).reshape(weights.shape)
    gradient -= np.einsum("pij,pjs->pis", d_covariance, weights)
    return (portions * bounds).reshape(count, -1).sum(axis=1), gradient
