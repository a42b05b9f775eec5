"""The channels as the measure sees them: in subbands, and with a real radio's errors."""

import numpy as np

from baseband.arrays import evenly_spread, squared
from baseband.kernels.solves import NULL
from baseband.precoding.min_ber.measure import BOUNDED, Bands
from baseband.precoding.pattern import stream_weights
from baseband.precoding.plan import subband_of_carrier
from baseband.precoding.policy import Policy
from baseband.precoding.steering import Steering, channels_of

# The distortion is 3 dB below the signal for each bit that a receiver must resolve, and 12 dB more.
_HEADROOM = 16.0
_MAX_SNR = 1e12  # what complex64 samples resolve
# A receiver estimates G F from pilots, and M multiplies the error. This is the error's variance
# over the noise. It penalises large weights that cancel in the air.
PILOT_NOISE = 1 / 16
# A subband is flat if its channels deviate from their mean by less than this share, in power.
_FLAT = 0.01


def split_bands(steering: Steering, policy: Policy, subbands: int) -> Bands:
    """Cut the channels into subbands. Subband ``j`` of channel ``i`` is ``i * subbands + j``."""
    batch, carriers, _, rx, tx = steering.channels.shape
    beams = len(policy.pattern)
    gains = squared(steering.effective).sum(axis=-2, keepdims=True)
    effective = steering.effective * (gains > NULL * gains.sum(axis=-1, keepdims=True))
    if rx > beams:  # the same distances in fewer coordinates
        effective = np.asarray(np.linalg.qr(effective, mode="r"))
    # A radio distorts both what its beams bring, and what they would bring if they did not null.
    unsteered = squared(channels_of(steering.channels, steering.users)).sum(axis=(-1, -2)) / tx
    received = gains.mean(axis=(-1, -2)) + unsteered
    noise = 1 + received[:, :, None] * np.array([[1 / _MAX_SNR], [_distortion(policy, rx)]])
    both = effective[:, :, None] / np.sqrt(noise)[..., None, None]
    # To charge power for the pilots' error is the same as to add that error to the noise.
    grams = steering.gram + PILOT_NOISE * np.eye(beams)

    # A shorter subband repeats its last carrier, with a portion of 0.
    sizes = np.bincount(subband_of_carrier(carriers, subbands))[:, None]
    position = np.arange(sizes.max())
    members = np.cumsum(sizes, axis=0) - sizes + np.minimum(position, sizes - 1)
    _, columns = stream_weights(policy.pattern * 1.0, policy.pattern, policy.streams)
    bits_per_symbol = np.array(policy.bits_per_symbol)[steering.users[:, columns]]
    return Bands(
        channels=both.take(members, axis=1).reshape(-1, len(position), *both.shape[2:]),
        grams=grams.take(members, axis=1).reshape(-1, len(position), beams, beams),
        portions=np.tile((position < sizes) / carriers, (batch, 1)),
        bits_per_symbol=np.repeat(bits_per_symbol, subbands, axis=0),
        columns=np.ascontiguousarray(columns),
        detector=BOUNDED.index(policy.detector.name),
    )


def thinned(bands: Bands, carriers: int) -> Bands:
    """The same subbands, each with at most so many evenly spread carriers."""
    if carriers >= bands.portions.shape[1]:
        return bands
    kept = evenly_spread(bands.portions.shape[1], carriers)
    return bands._replace(
        channels=bands.channels.take(kept, axis=1),
        grams=bands.grams.take(kept, axis=1),
        portions=np.repeat(bands.portions.sum(axis=1, keepdims=True) / carriers, carriers, axis=1),
    )


def is_flat(steering: Steering, subbands: int) -> bool:
    """Whether one channel's subbands are flat. It compares ``(G F)ᴴ G F``, which has no delay."""
    grams = steering.effective[0].conj().mT @ steering.effective[0]
    parts = np.array_split(grams, min(subbands, len(grams)))
    deviations = sum(part.var(axis=0).sum(axis=(1, 2)) for part in parts) / len(parts)
    return bool((deviations <= _FLAT * squared(grams).mean(axis=0).sum(axis=(1, 2))).all())


def _distortion(policy: Policy, rx: int) -> float:
    """The power of the assumed distortion over the signal's. Denser constellations get less."""
    bits_per_symbol = np.sort(policy.bits_per_symbol)[::-1]
    on_one_beam = bits_per_symbol[: policy.most_users_on_a_beam].sum()
    on_one_antenna = bits_per_symbol.sum() / min(rx, len(policy.pattern))
    return max(2.0 ** -max(on_one_beam, on_one_antenna) / _HEADROOM, 1 / _MAX_SNR)
