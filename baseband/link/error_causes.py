"""Why a user's bits go wrong: its frames are detected again, with each cause removed in turn."""

from dataclasses import replace

import numpy as np

from baseband.arrays import Complex, Mask, Real
from baseband.detection.detector import Detector
from baseband.link.observation import by_carrier, in_blocks
from baseband.link.scoring import FrameDetail
from baseband.records import Record


class ErrorShares(Record):
    """The shares of a user's bit errors, before any code, that each cause accounts for.

    Attributes:
        motion: The errors that vanish when the channel's change within a frame adds no noise.
        interference: The further errors that vanish when bursts and tones fall to the noise.
        channel_estimate: The further errors that vanish when the receiver knows the channel.
        other_users: The further errors that vanish without the other users' signals.
        noise: The errors that are left. This includes distortion.
    """

    noise: float
    other_users: float
    channel_estimate: float
    interference: float
    motion: float = 0.0


def split_errors(detail: FrameDetail, errors: int, user: int, detector: Detector) -> Real:
    """The shares of one frame's errors, in the order of the fields of ``ErrorShares``."""
    frame, description = detail.demodulated, detail.description
    bits_per_symbol, weights = description.bits_per_symbol, description.carrier_weights
    own = description.streams_of(user)
    labels, symbols = detail.sent()

    channels = frame.channel if frame.symbol_channels is None else frame.symbol_channels
    still_variance = frame.noise_variance * (1 - frame.motion_share)

    def through(sent: Complex) -> Complex:
        on_beams = (weights @ sent).transpose(2, 0, 1)[..., None]
        return (channels @ on_beams)[..., 0].transpose(1, 2, 0)

    def count(received: Complex, variance: float, streams: Mask | bool = True) -> int:
        changed = replace(frame, received=received, motion_noise=None)
        samples, channel, on_blocks, _ = in_blocks(changed, description).model()
        model = samples, channel, on_blocks * streams, variance
        found = by_carrier(detector(*model, bits_per_symbol, own), description.layout)
        return int(np.bitwise_count(found.labels ^ labels[:, own]).sum())

    signal = through(symbols)
    deviation = np.sqrt(frame.payload_noise)
    without_motion = errors
    if frame.motion_noise is None:
        residual = (frame.received - signal) / deviation
        estimation_error, noise = _fitted(residual, symbols / deviation, symbols)
    else:  # the noise cannot be parted from the motion, so it is drawn again
        parts = np.random.default_rng(detail.number).normal(size=(2, *signal.shape, 2))
        noise, estimation_error = parts @ [1, 1j] / np.sqrt(2)
        estimation_error *= np.sqrt(max(still_variance - 1, 0))
        without_motion = count(signal + estimation_error + noise * deviation, still_variance)
    # A subcarrier with a tone was scaled down as a whole, so its noise is now the tone's.
    carrier_scale = (frame.carrier_noise**-0.5)[:, None, None]
    noise = noise * carrier_scale

    without_interference = without_motion
    if deviation.max() > 1 or carrier_scale.min() < 1:
        pilot_noise = frame.symbol_noise[description.layout.pilot_positions(sounding=False)].mean()
        received = signal + estimation_error * (carrier_scale * np.sqrt(1 / pilot_noise)) + noise
        without_interference = count(received, still_variance)
    with_known_channel = count(signal + noise, 1.0)
    is_own = np.isin(np.arange(len(bits_per_symbol)), own)
    alone = count(through(symbols * is_own[:, None]) + noise, 1.0, is_own)
    # Taking a cause away can add an error by chance, so the counts are made to fall.
    counts = [errors, without_motion, without_interference, with_known_channel, alone, 0]
    return np.diff(np.minimum.accumulate(counts)[::-1]) / errors


def _fitted(residual: Complex, weighted: Complex, symbols: Complex) -> tuple[Complex, Complex]:
    """The part of a residual that follows the symbols, and the noise that is left.

    The fit absorbs some noise, so the rest is scaled up. A frame too short to fit is all noise.
    """
    streams, count = symbols.shape[1:]
    if count < 3 * streams:
        return np.zeros_like(residual), residual
    error = residual @ np.linalg.pinv(weighted)
    return error @ symbols, (residual - error @ weighted) * np.sqrt(count / (count - streams))
