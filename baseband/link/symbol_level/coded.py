"""Codewords through the symbol-level link, for any plan."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer
from baseband.coding.codewords import StreamCode
from baseband.coding.successive import Observation, decode_streams
from baseband.link.symbol_level.link import SymbolLink, complex_noise
from baseband.modulation.qam import constellation
from baseband.precoding.plan import TransmitPlan
from baseband.scenario.parts import receiver_of

# A channel with multipath is seen on this many subcarriers, and each codeword lies across them all.
CARRIERS = 16


class CodewordCounts(NamedTuple):
    """What each user was sent, and what arrived. Each array is ``[draws, users]``.

    Attributes:
        delivered: The codewords that arrived whole, and ``delivered_bits`` their data bits.
        bits: The data bits that were sent, and ``errors`` the wrong ones.
    """

    codewords: Integer
    delivered: Integer
    bits: Integer
    errors: Integer
    delivered_bits: Integer


def joined_counts(parts: Sequence[CodewordCounts]) -> CodewordCounts:
    """The draws of all ``parts``, in order."""
    return CodewordCounts._make(np.concatenate(parts, axis=1))


def send_codewords(
    link: SymbolLink, channels: Complex, plan: TransmitPlan, symbols: int, rng: np.random.Generator
) -> CodewordCounts:
    """Send one codeword of so many ``symbols`` on each stream of each draw, and decode it.

    Args:
        channels: The true ones, ``[draws, carriers, users, rx, tx]``.
        plan: Its draws with the same owners must have the same modulations and codes.
    """
    draws, _, users = channels.shape[:3]
    counts = CodewordCounts._make(np.zeros((len(CodewordCounts._fields), draws, users), np.int64))
    effective = channels @ plan.beams[:, :, None]
    detector = receiver_of(link.scenario).detector
    for owners in np.unique(plan.owners, axis=0):
        alike = np.flatnonzero((plan.owners == owners).all(axis=1))
        sent = _Codewords(plan, alike, symbols, rng)
        weights = plan.carrier_weights[alike]
        on_air = np.asarray(weights.any(axis=(1, 2)))
        for user in np.unique(owners[on_air.any(axis=0)]).tolist():
            wanted = np.flatnonzero(plan.decoders[alike[0], :, user] & on_air.any(axis=0))
            observed = _observe(link, effective[alike, :, user], weights, sent.symbols, rng)
            decoded = decode_streams(observed, sent.elements, sent.codes, wanted, detector)
            for index in np.flatnonzero(owners[wanted] == user):
                data, was_sent = sent.data[wanted[index]], on_air[:, wanted[index]]
                errors = (decoded.data[index] != data).sum(axis=1)
                whole = decoded.passed[index] & (errors == 0)
                counts.codewords[alike, user] += was_sent
                counts.delivered[alike, user] += whole
                counts.bits[alike, user] += np.where(was_sent, data.shape[1], 0)
                counts.errors[alike, user] += np.where(was_sent, errors, 0)
                counts.delivered_bits[alike, user] += np.where(whole, data.shape[1], 0)
    return counts


class _Codewords:
    """Random data for each stream of some draws of a plan, encoded and spread over the carriers.

    Attributes:
        symbols: ``s``, ``[draws, carriers, streams, vectors]``.
        elements: Where each codeword lies among the draws' carriers end to end, and the vectors.
    """

    def __init__(
        self, plan: TransmitPlan, draws: Integer, length: int, rng: np.random.Generator
    ) -> None:
        carriers, streams = plan.beams.shape[1], plan.owners.shape[1]
        vector, carrier = np.divmod(np.arange(length), carriers)
        rows = carrier + carriers * np.arange(len(draws))[:, None]
        self.elements = rows, np.broadcast_to(vector, rows.shape)
        self.symbols = np.zeros((len(draws), carriers, streams, vector[-1] + 1), np.complex64)
        self.codes, self.data = [], []
        for stream, bits in enumerate(plan.bits_per_symbol[draws[0]].tolist()):
            scrambling = rng.integers(2, size=(len(draws), length * bits), dtype=np.uint8)
            code = StreamCode.at_rate(float(plan.code_rates[draws[0], stream]), bits, scrambling)
            data = rng.integers(2, size=code.data_shape, dtype=np.uint8)
            self.symbols[:, carrier, stream, vector] = constellation(bits)[code.encode(data)]
            self.codes.append(code)
            self.data.append(data)


def _observe(
    link: SymbolLink, channel: Complex, weights: Complex, sent: Complex, rng: np.random.Generator
) -> Observation:
    """What one user receives and knows, scaled to unit noise, with the draws' carriers end to end.

    Args:
        channel: The user's true ``G F``. It and the others start with ``[draws, carriers]``.
    """
    channel, weights, sent = (
        each.reshape(-1, *each.shape[2:]) for each in (channel, weights, sent)
    )
    deviation = link.noise_variance**0.5
    received = (channel @ weights / deviation).astype(np.complex64) @ sent
    received += complex_noise(rng, received.shape, 1.0)
    known = link.estimate(link.measure(channel, rng))
    with_error = np.sqrt(link.receiver_noise(weights))[:, None, None]
    received *= (deviation / with_error).astype(np.float32)
    return Observation(received, known / with_error, weights, 1.0)
