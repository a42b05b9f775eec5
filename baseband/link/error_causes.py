"""Why a user's bits go wrong: its frames are detected again, with each cause removed in turn."""

import numpy as np

from baseband.arrays import Complex, Real
from baseband.detection.detector import Detector
from baseband.link.scoring import FrameDetail
from baseband.records import Record


class ErrorShares(Record):
    """The shares of a user's bit errors, before any code, that each cause accounts for.

    Attributes:
        interference: The errors that vanish when bursts and tones are turned down to the noise.
        channel_estimate: The further errors that vanish when the receiver knows the channel.
        other_users: The further errors that vanish without the other users' signals.
        noise: The errors that are left. This includes distortion.
    """

    noise: float
    other_users: float
    channel_estimate: float
    interference: float


def split_errors(detail: FrameDetail, errors: int, user: int, detector: Detector) -> Real:
    """The shares of one frame's errors, in the order of the fields of ``ErrorShares``."""
    frame, description = detail.demodulated, detail.description
    bits_per_symbol, weights = description.bits_per_symbol, description.carrier_weights
    own = description.streams_of(user)
    labels, symbols = detail.sent()

    def count(received: Complex, sent_weights: Complex, variance: float) -> int:
        found = detector(received, frame.channel, sent_weights, variance, bits_per_symbol, own)
        return int(np.bitwise_count(found.labels ^ labels[:, own]).sum())

    responses = frame.channel @ weights
    signal = responses @ symbols
    deviation = np.sqrt(frame.payload_noise)
    residual = (frame.received - signal) / deviation
    estimation_error, noise = _fitted(residual, symbols / deviation, symbols)
    # A subcarrier with a tone was scaled down as a whole, so its noise is now the tone's.
    carrier_scale = (frame.carrier_noise**-0.5)[:, None, None]
    noise = noise * carrier_scale

    without_interference = errors
    if deviation.max() > 1 or carrier_scale.min() < 1:
        pilot_noise = frame.symbol_noise[description.layout.training(sounding=False)].mean()
        received = signal + estimation_error * (carrier_scale * np.sqrt(1 / pilot_noise)) + noise
        without_interference = count(received, weights, frame.noise_variance)
    with_known_channel = count(signal + noise, weights, 1.0)
    is_own = np.isin(np.arange(len(bits_per_symbol)), own)
    alone = count(responses[..., own] @ symbols[:, own] + noise, weights * is_own, 1.0)
    # Taking a cause away can add an error by chance, so the counts are made to fall.
    counts = np.minimum.accumulate([errors, without_interference, with_known_channel, alone, 0])
    return np.diff(counts[::-1]) / errors


def _fitted(residual: Complex, weighted: Complex, symbols: Complex) -> tuple[Complex, Complex]:
    """The part of a residual that follows the symbols, and the noise that is left.

    The fit absorbs some noise, so the rest is scaled up. A frame too short to fit is all noise.
    """
    streams, count = symbols.shape[1:]
    if count < 3 * streams:
        return np.zeros_like(residual), residual
    error = residual @ np.linalg.pinv(weighted)
    return error @ symbols, (residual - error @ weighted) * np.sqrt(count / (count - streams))
