"""The coded link at symbol level, for any plan: ``y = G F M s + w`` on a few carriers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from baseband.arrays import Complex, Integer, Real, evenly_spread
from baseband.coding.codewords import StreamCode
from baseband.coding.successive import Observation, decode_streams
from baseband.detection.detector import Detector
from baseband.modulation.qam import constellation
from baseband.precoding.plan import TransmitPlan
from baseband.waveform.layout import FrameLayout

# A channel with multipath is seen on this many subcarriers, and each codeword lies across them all.
CARRIERS = 16


def sampled_frequencies(layout: FrameLayout, count: int) -> Real:
    """So many evenly spread data subcarriers, in cycles a sample."""
    return layout.carriers[evenly_spread(len(layout.data), count)] / layout.fft_size


@dataclass(frozen=True, eq=False)
class Batch:
    """Those ``draws`` in which the streams have the same ``owners``.

    Attributes:
        users: Those who are on the air.
        channels: ``G F``, ``[draws, carriers, users, rx, beams]``, over the noise deviation.
        weights: ``M``, ``[draws, carriers, beams, streams]``, at unit radiated power.
    """

    draws: Integer
    users: Integer
    owners: Integer
    channels: Complex
    weights: Complex

    def receive(self, user: int, symbols: Complex, rng: np.random.Generator) -> Observation:
        """One user's view of ``[draws, carriers, streams, vectors]``, with the draws end to end."""
        channel, weights, sent = (
            part.reshape(-1, *part.shape[2:])
            for part in (self.channels[:, :, user], self.weights, symbols)
        )
        received = (channel @ weights).astype(np.complex64) @ sent
        noise = rng.standard_normal((*received.shape, 2), dtype=np.float32)
        received += noise.view(np.complex64)[..., 0] * np.float32(0.5**0.5)
        return Observation(received, channel, weights, 1.0)


def plan_batches(channels: Complex, plan: TransmitPlan, users: Integer) -> Iterator[Batch]:
    """A plan on the true ``channels``. Its own users are these ``users`` of the channels."""
    effective, weights = channels @ plan.beams[:, :, None], plan.carrier_weights
    for owners in np.unique(plan.owners, axis=0):
        draws = np.flatnonzero((plan.owners == owners).all(axis=1))
        yield Batch(draws, users, users[owners], effective[draws], weights[draws])


def send_codewords(
    batch: Batch,
    bits_per_symbol: Sequence[int],
    rates: Sequence[float],
    symbols: int,
    detector: Detector,
    rng: np.random.Generator,
    estimate: Callable[[Observation], Observation] = lambda observed: observed,
) -> Integer:
    """Encode, send and decode one codeword of each stream on each draw.

    Args:
        bits_per_symbol: With ``rates``, for each user.
        estimate: From what a receiver would know with perfect CSI to what it does know.

    Returns:
        ``[4, draws, users]``: the codewords sent and those that arrived whole, and the data bits
        sent and those that were wrong.
    """
    draws, carriers, users = batch.channels.shape[:3]
    symbol, carrier = np.divmod(np.arange(symbols), carriers)
    rows = carrier + carriers * np.arange(draws)[:, None]
    elements = rows, np.broadcast_to(symbol, rows.shape)
    grid = np.zeros((draws, carriers, len(batch.owners), symbol[-1] + 1), dtype=np.complex64)
    codes, data = [], []
    for stream, user in enumerate(batch.owners):
        bits = bits_per_symbol[user]
        scrambling = rng.integers(2, size=(draws, symbols * bits), dtype=np.uint8)
        codes.append(StreamCode.at_rate(rates[user], bits, scrambling))
        data.append(rng.integers(2, size=codes[-1].data_shape, dtype=np.uint8))
        grid[:, carrier, stream, symbol] = constellation(bits)[codes[-1].encode(data[-1])]
    counts = np.zeros((4, draws, users), dtype=np.int64)
    served = np.count_nonzero(batch.weights, axis=(1, 2)) > 0
    for user in batch.users.tolist():
        wanted = np.flatnonzero((batch.owners == user) & served.any(axis=0))
        if len(wanted):
            observed = estimate(batch.receive(user, grid, rng))
            decoded = decode_streams(observed, elements, codes, wanted, detector)
            wrong = np.array(decoded.data) != [data[stream] for stream in wanted]
            sent, errors = served[:, wanted].T, wrong.sum(axis=2)
            each = sent, decoded.passed & (errors == 0), sent * wrong.shape[2], sent * errors
            counts[:, :, user] = np.sum(each, axis=1)
    return counts
