"""Why a user's bits go wrong: its frames are detected again, with each cause removed in turn."""

from dataclasses import replace

import numpy as np

from baseband.arrays import Complex, Mask, Real, squared
from baseband.detection.detector import Detector
from baseband.detection.other_groups import within_groups
from baseband.link.observation import by_carrier, in_blocks
from baseband.link.scoring import FrameDetail
from baseband.records import Record


class ErrorShares(Record):
    """The share of a user's bit errors, before decoding, that each cause accounts for.

    The causes are removed one after another, in this order.

    Attributes:
        motion: The errors that vanish when the channel does not change within a frame.
        interference: The errors that vanish when bursts and tones are removed.
        channel_estimate: The errors that vanish when the receiver knows the channel.
        other_users: The errors that vanish when the other users' signals are removed.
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
    detector = within_groups(detector, description.groups, description.owners)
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
    perfect_csi = not frame.channel_error.any()
    if frame.motion_noise is None:
        noise = (frame.received - signal) / deviation
        estimation_error = np.zeros_like(noise)
        if not perfect_csi:
            response_error = _response_error(noise, symbols / deviation)
            estimation_error = response_error @ symbols
            noise = noise - estimation_error / deviation
    else:  # The noise cannot be separated from the motion, so it is drawn again.
        parts = np.random.default_rng(detail.number).normal(size=(2, *signal.shape, 2))
        noise, estimation_error = parts @ [1, 1j] / np.sqrt(2)
        estimation_error *= np.sqrt(max(still_variance - 1, 0))
        without_motion = count(signal + estimation_error + noise * deviation, still_variance)
    # A subcarrier with a tone was scaled down. Without the tone, its noise is that much lower.
    carrier_scale = (frame.carrier_noise**-0.5)[:, None, None]
    noise = noise * carrier_scale

    without_interference = without_motion
    if deviation.max() > 1 or carrier_scale.min() < 1:
        pilot_noise = frame.symbol_noise[description.layout.pilot_positions(sounding=False)].mean()
        received = signal + estimation_error * (carrier_scale * np.sqrt(1 / pilot_noise)) + noise
        without_interference = count(received, still_variance)
    with_known_channel = without_interference if perfect_csi else count(signal + noise, 1.0)
    is_own = np.isin(np.arange(len(bits_per_symbol)), own)
    alone = count(through(symbols * is_own[:, None]) + noise, 1.0, is_own)
    # Removing a cause can add an error by chance. No share may be negative.
    counts = [errors, without_motion, without_interference, with_known_channel, alone, 0]
    return np.diff(np.minimum.accumulate(counts)[::-1]) / errors


def _response_error(residual: Complex, symbols: Complex) -> Complex:
    """The error of each stream's estimated response, ``[carriers, antennas, streams]``.

    A least-squares fit of the residual to the symbols also takes in some noise. As much power as
    noise alone would give is therefore left in the residual, so a good estimate gives about 0.
    """
    streams, count = symbols.shape[1:]
    if count < 2 * streams:  # too short to separate the two
        return np.zeros((*residual.shape[:2], streams), residual.dtype)
    adjoint = symbols.conj().mT.astype(np.complex128)
    fit = residual @ adjoint @ np.linalg.inv(symbols @ adjoint + 1e-9 * np.eye(streams))
    fit_power = squared(fit @ symbols).sum()
    noise_in_fit = squared(residual - fit @ symbols).sum() * streams / (count - streams)
    return fit * (1 - np.sqrt(noise_in_fit / max(fit_power, noise_in_fit, 1e-30)))
