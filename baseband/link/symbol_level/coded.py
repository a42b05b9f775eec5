"""Codewords through the symbol-level link, for any plan."""

from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.coding.codewords import StreamCode, split_frame
from baseband.coding.successive import decode_streams
from baseband.detection.observation import Observation
from baseband.detection.other_groups import within_groups
from baseband.link.symbol_level.link import SymbolLink, lag_noise
from baseband.link.symbol_level.motion import Drops, Reception
from baseband.modulation.qam import constellation
from baseband.precoding.csi_error import complex_noise
from baseband.precoding.plan import TransmitPlan
from baseband.scenario.parts import receiver_of
from baseband.waveform.layout import FrameLayout

# A multipath channel is sampled on this many subcarriers. Each codeword lies across them all.
CARRIERS = 16
# A channel that moves is sampled at this many times within a codeword.
_TIMES = 4


class CodewordCounts(NamedTuple):
    """What each user was sent, and what arrived. Each array is ``[draws, users]``.

    Attributes:
        delivered: The codewords that arrived without an error.
        bits: The data bits that were sent.
        delivered_bits: The data bits in the delivered codewords.
    """

    codewords: Integer
    delivered: Integer
    bits: Integer
    errors: Integer
    delivered_bits: Integer


def codeword_reception(
    link: SymbolLink,
    drops: Drops,
    plan: TransmitPlan,
    layout: FrameLayout,
    places: Real,
    rng: np.random.Generator,
) -> Reception:
    """The channel of one codeword in each draw of a plan. A draw may span several drops.

    Args:
        places: For each draw, the number of a frame plus a fraction of its payload. The codeword
            that lies there is sent.
    """
    count, carriers = drops.sounded.shape[:2]
    beams = plan.beams.reshape(count, carriers, *plan.beams.shape[2:])
    weights = plan.carrier_weights.reshape(count, carriers, *plan.carrier_weights.shape[2:])
    if link.moves:
        per_frame, _ = split_frame(layout.vectors)
        codewords = np.floor(places * per_frame).repeat(count // len(places))
        times = _TIMES if count == len(places) else 1
        within = (np.arange(times) + rng.random((count, 1))) / times
        places = (codewords[:, None] + within) / per_frame
    true, lag = link.reception(drops, places, beams, weights, layout)
    shape = len(plan.beams), -1, *true.shape[2:]
    return Reception(true.reshape(shape), None if lag is None else lag.reshape(shape))


def send_codewords(
    link: SymbolLink,
    reception: Reception,
    plan: TransmitPlan,
    symbols: int,
    rng: np.random.Generator,
    errors: Real | None = None,
) -> CodewordCounts:
    """Send one codeword of ``symbols`` symbols on each stream of each draw, and decode it.

    Args:
        plan: Its draws with the same owners must have the same modulations and codes.
        errors: ``[users, beams]``, as ``SymbolLink`` takes them.
    """
    draws, rows, users = reception.true.shape[:3]
    counts = np.zeros((len(CodewordCounts._fields), draws, users), np.int64)
    for owners in np.array(sorted(set(map(tuple, plan.owners.tolist())))):
        alike = np.flatnonzero((plan.owners == owners).all(axis=1))
        sent = _Codewords(plan, alike, rows, symbols, rng)
        weights = plan.carrier_weights[alike].repeat(rows // plan.beams.shape[1], axis=1)
        groups = None if plan.groups is None else plan.groups[alike[0]]
        detector = within_groups(receiver_of(link.scenario).detector, groups, owners)
        on_air = np.asarray(weights.any(axis=(1, 2)))
        ever_sent = on_air.any(axis=0)
        for user in sorted(set(owners[ever_sent].tolist())):
            wanted = np.flatnonzero(plan.decoders[alike[0], :, user] & ever_sent)
            own = Reception._make(
                None if each is None else each[alike, :, user] for each in reception
            )
            own_errors = None if errors is None else errors[user]
            observed = _observe(link, own, weights, sent.symbols, rng, own_errors)
            decoded = decode_streams(observed, sent.elements, sent.codes, wanted, detector)
            for index in np.flatnonzero(owners[wanted] == user):
                data, was_sent = sent.data[wanted[index]], on_air[:, wanted[index]]
                wrong = (decoded.data[index] != data).sum(axis=1)
                whole = decoded.passed[index] & (wrong == 0)
                size = data.shape[1]
                found = CodewordCounts(
                    codewords=was_sent.astype(int),
                    delivered=whole.astype(int),
                    bits=was_sent * size,
                    errors=was_sent * wrong,
                    delivered_bits=whole * size,
                )
                counts[:, alike, user] += found
    return CodewordCounts._make(counts)


class _Codewords:
    """Random data for each stream of some draws of a plan, encoded and spread over the carriers.

    Attributes:
        symbols: ``s``, ``[draws, carriers, streams, vectors]``.
        elements: Where each codeword lies among the draws' carriers end to end, and the vectors.
    """

    def __init__(
        self,
        plan: TransmitPlan,
        draws: Integer,
        carriers: int,
        length: int,
        rng: np.random.Generator,
    ) -> None:
        streams = plan.owners.shape[1]
        vector, carrier = np.divmod(np.arange(length), carriers)
        rows = carrier + carriers * np.arange(len(draws))[:, None]
        self.elements = rows, np.broadcast_to(vector, rows.shape)
        vectors = vector[-1] + 1
        symbols = np.zeros((streams, len(draws), vectors * carriers), np.complex64)
        self.codes, self.data = [], []
        for stream, bits in enumerate(plan.bits_per_symbol[draws[0]].tolist()):
            scrambling = rng.integers(2, size=(len(draws), length * bits), dtype=np.uint8)
            code = StreamCode.at_rate(float(plan.code_rates[draws[0], stream]), bits, scrambling)
            data = rng.integers(2, size=code.data_shape, dtype=np.uint8)
            symbols[stream, :, :length] = constellation(bits).take(code.encode(data))
            self.codes.append(code)
            self.data.append(data)
        by_carrier = symbols.reshape(streams, len(draws), vectors, carriers).transpose(1, 3, 0, 2)
        self.symbols = np.ascontiguousarray(by_carrier)


def _observe(
    link: SymbolLink,
    own: Reception,
    weights: Complex,
    sent: Complex,
    rng: np.random.Generator,
    errors: Real | None = None,
) -> Observation:
    """What one user receives and knows, scaled to unit noise, with the draws' rows end to end.

    Args:
        own: The user's part of a reception. All arrays start with ``[draws, rows]``.
    """
    noise = link.receiver_noise(weights, errors)
    if own.lag is not None:  # a receiver can measure only the mean of this noise
        noise += lag_noise(own.lag, weights).mean(axis=1, keepdims=True)
    channel, piloted, weights, sent = (
        each.reshape(-1, *each.shape[2:]) for each in (own.true, own.piloted, weights, sent)
    )
    deviation = link.noise_variance**0.5
    received = (channel @ weights / deviation).astype(np.complex64) @ sent
    received += complex_noise(rng, received.shape)
    with_error = np.sqrt(noise).reshape(-1, 1, 1)
    received *= (deviation / with_error).astype(np.float32)
    return Observation(received, link.known(piloted, rng, errors) / with_error, weights, 1.0)
