"""Comparing what a user received with what was sent.

The live link and the decoder of recordings both use this module, so they give equal counts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import log10, prod
from typing import Any, NamedTuple

import numpy as np

from baseband.arrays import Bits, Complex, Mask, Real
from baseband.coding.codewords import split_frame
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.link.framing import data_shape, stream_labels
from baseband.link.leakage import Leak, leak_at
from baseband.link.payload import known_data
from baseband.link.receive import ReceivedFrame, receive
from baseband.link.results import FrameResult, FrameStatus
from baseband.modulation.qam import MODULATIONS, constellation
from baseband.scenario.parts import receiver_of
from baseband.scenario.schema import Scenario
from baseband.waveform.demodulator import Demodulated, FoundFrame
from baseband.waveform.description import FrameDescription
from baseband.waveform.modulator import onto_carriers

_ONES = np.bitwise_count(np.arange(256, dtype=np.uint8))


class FrameSummary(NamedTuple):
    """What the diagnostics add up over frames. The last three are as in ``UserDiagnostics``.

    Attributes:
        carrier_errors: ``[carriers]``, the detector's bit errors on each subcarrier.
        carrier_error_power: ``[carriers]``, the mean squared error of the soft symbols.
    """

    carrier_errors: Real
    carrier_error_power: Real
    beam_gain: Real
    user_power: Real
    pattern_power: Real


@dataclass(frozen=True, eq=False)
class FrameDetail:
    """A frame's signals at one user. They are large, so they are kept for only a few frames.

    Attributes:
        samples: ``[antennas, count]``, the frame as received. This may be a backend's buffer.
        symbols: ``[carriers, symbols]``, the detector's output for the user's first stream.
        data_of: Gives the data that a stream carried.
    """

    number: int
    description: FrameDescription
    samples: Complex
    demodulated: Demodulated
    symbols: Complex
    data_of: Callable[[int], Bits]

    def sent(self) -> tuple[Bits, Complex]:
        """The labels and the symbols of all streams, ``[carriers, streams, symbols]``."""
        description, layout = self.description, self.description.layout
        labels, symbols = [], []
        for stream, width in enumerate(description.bits_per_symbol):
            labels.append(stream_labels(self.data_of(stream), description, self.number, stream))
            symbols.append(constellation(width).take(labels[-1]))
        return onto_carriers(np.array(labels), layout), onto_carriers(np.array(symbols), layout)


@dataclass(eq=False)
class FrameScore:
    """One data frame at one user. Both count from 0. Only a ``found`` frame has figures.

    Attributes:
        raw_bits: With ``raw_errors``, the count of the detector's decisions, before decoding.
        unseen_bits: The bits of a frame that was not found. It is 0 if the radio lost the frame.
        codewords: The codewords sent to the user, even if the frame was lost. 0 without a code.
        good_bits: The data bits of the codewords that arrived without error.
        delivered: For each stream, the codewords that passed their CRC, ``[codewords, bits]``.
        interference_time: The share of OFDM symbols with raised noise. ``interference_band`` is
            the same share of the subcarriers.
        motion_share: As in ``Demodulated``.
    """

    number: int
    user: int
    status: FrameStatus
    bits: int = 0
    errors: int = 0
    raw_bits: int = 0
    raw_errors: int = 0
    unseen_bits: int = 0
    codewords: int = 0
    codeword_errors: int = 0
    good_bits: int = 0
    delivered: Sequence[Bits] = ()
    mcs: str | None = None
    error_power: float = 0.0
    snr: float = 0.0
    cfo_hz: float = 0.0
    clock_ppm: float = 0.0
    interference_time: float = 0.0
    interference_band: float = 0.0
    motion_share: float = 0.0
    leak: Leak | None = None
    summary: FrameSummary | None = None
    detail: FrameDetail | None = None


def lost_frame(
    number: int, status: FrameStatus, description: FrameDescription, user: int
) -> FrameScore:
    """The score of a frame that did not arrive. All of its codewords are errors."""
    if status == "missing":  # A frame that is not in the file does not count as air time.
        return FrameScore(number, user, status)
    streams = description.streams_of(user)
    score = FrameScore(number, user, status if len(streams) else "not served")
    if description.coded:
        score.codewords = len(streams) * split_frame(description.layout.vectors)[0]
        score.codeword_errors = score.codewords
    if status == "not found":
        score.unseen_bits = sum(prod(data_shape(description, stream)) for stream in streams)
    return score


class Scorer:
    """Runs the receiver on a scenario's frames, and counts their errors."""

    def __init__(self, scenario: Scenario) -> None:
        self.receiver = receiver_of(scenario)
        self._seed = scenario.seed
        self._sample_rate_hz = scenario.radio.sample_rate_hz

    def score_frames(
        self,
        frames: Sequence[FoundFrame],
        users: Sequence[Sequence[int]],
        data: Sequence[Bits] | None = None,
    ) -> list[list[FrameScore]]:
        """For each frame, the score of each of its ``users``. The frames have one layout.

        Args:
            data: What each stream carried in all of the frames, in place of the seed's bits.
        """
        served = [
            [user for user in listed if len(frame.description.streams_of(user))]
            for frame, listed in zip(frames, users, strict=True)
        ]
        scores = {
            (each.place, each.user): self._compare(each, frames[each.place], data)
            for each in receive(frames, served, self.receiver)
        }
        return [
            [
                scores.get((place, user))
                or lost_frame(frame.sync.header.number, "broken", frame.description, user)
                for user in users[place]
            ]
            for place, frame in enumerate(frames)
        ]

    def _compare(
        self, frame: ReceivedFrame, found: FoundFrame, carried: Sequence[Bits] | None
    ) -> FrameScore:
        """The score of the user's own streams. The user may also have decoded others."""
        sync, description = found.sync, found.description
        demodulated, user, number = frame.demodulated, frame.user, sync.header.number
        from_seed = partial(known_data, self._seed, description, number)
        data_of: Callable[[int], Bits] = carried.__getitem__ if carried else from_seed
        data = {stream: data_of(stream) for stream in description.streams_of(user).tolist()}
        own = [frame.streams.tolist().index(stream) for stream in data]

        labels = np.ascontiguousarray(frame.detection.labels, np.uint8)
        symbols = np.ascontiguousarray(frame.detection.symbols, np.complex64)
        carrier_errors, carrier_power = np.zeros(len(labels)), np.zeros(len(labels))
        bits, errors, error_power = 0, 0, 0.0
        for place, stream in zip(own, data, strict=True):
            sent = stream_labels(data[stream], description, number, stream)
            width = description.bits_per_symbol[stream]
            wrong, mean_power = _add_errors(
                labels, symbols, place, sent, constellation(width), carrier_errors, carrier_power
            )
            bits += len(sent) * width
            errors += wrong
            error_power += mean_power / len(own)
        carrier_power /= len(own)

        beam_gain = _beam_gain(np.ascontiguousarray(demodulated.channel, np.complex64))
        user_power = demodulated.stream_power.dot(description.ownership)
        samples = found.samples[:, max(sync.start, 0) : sync.start + description.layout.length()]
        score = FrameScore(
            number,
            user,
            "found",
            bits=bits,
            errors=errors,
            raw_bits=bits,
            raw_errors=errors,
            error_power=error_power,
            snr=demodulated.snr,
            cfo_hz=demodulated.cfo * self._sample_rate_hz,
            clock_ppm=demodulated.clock_ppm,
            interference_time=_raised_share(demodulated.symbol_noise),
            interference_band=_raised_share(demodulated.carrier_noise),
            motion_share=demodulated.motion_share,
            leak=leak_at(user, demodulated, beam_gain, description),
        )
        score.summary = FrameSummary(
            carrier_errors, carrier_power, beam_gain, user_power, description.pattern_power
        )
        score.detail = FrameDetail(
            number, description, samples, demodulated, symbols[:, own[0]], data_of
        )
        if frame.decoded is not None:
            decoded = [frame.decoded.data[index] for index in own]
            _count_codewords(score, list(data.values()), decoded, frame.decoded.passed[own])
            if self.receiver.by_codeword:
                score.mcs = " + ".join(_mcs(description, stream) for stream in data)
        return score


@kernel
def _add_errors(
    labels: Bits, symbols: Complex, place: int, sent: Bits, points: Complex,
    carrier_errors: Real, carrier_power: Real,
) -> tuple[int, float]:  # fmt: skip
    """One stream's bit errors and mean squared error. Those of each carrier go into the arrays.

    Args:
        labels: With ``symbols``, a detection ``[carriers, streams, symbols]``, which has the stream
            at ``place``.
        sent: ``[vectors]``, the labels of ``points`` that were sent, one OFDM symbol after another.
    """
    carriers, _, count = labels.shape
    all_errors, all_energy = 0, 0.0
    for carrier in range(carriers):
        errors, energy = 0, 0.0
        for symbol in range(count):
            label = sent[np.uint64(symbol * carriers + carrier)]
            errors += _ONES[labels[carrier, place, symbol] ^ label]
            energy += power(symbols[carrier, place, symbol] - points[label])
        carrier_errors[carrier] += errors
        carrier_power[carrier] += energy / count
        all_errors += errors
        all_energy += energy
    return all_errors, all_energy / (carriers * count)


@kernel
def _beam_gain(channel: Complex) -> Real:
    """``[beams]``, the mean power of ``[carriers, antennas, beams]``."""
    carriers, antennas, beams = channel.shape
    gain = np.zeros(beams)
    for carrier in range(carriers):
        for antenna in range(antennas):
            for beam in range(beams):
                gain[beam] += power(channel[carrier, antenna, beam]) * (1 / (carriers * antennas))
    return gain


def _raised_share(noise_factors: Real) -> float:
    count = len(noise_factors)
    return (count - noise_factors.tolist().count(1.0)) / count


def _count_codewords(score: FrameScore, sent: list[Bits], found: list[Bits], passed: Mask) -> None:
    """Count each stream's decoded data, in place of the detector's decisions."""
    wrong = [bits != true for bits, true in zip(found, sent, strict=True)]
    good = passed & [~each.any(axis=1) for each in wrong]
    score.bits = sum(each.size for each in wrong)
    score.errors = sum(int(np.count_nonzero(each)) for each in wrong)
    score.codewords = good.size
    score.codeword_errors = int((~good).sum())
    score.good_bits = int(good.sum(axis=1) @ [each.shape[1] for each in wrong])
    score.delivered = [bits[valid] for bits, valid in zip(found, passed, strict=True)]


def _mcs(description: FrameDescription, stream: int) -> str:
    modulation = MODULATIONS[description.bits_per_symbol[stream]]
    return f"{modulation} {description.code_rates[stream]:.2f}"


def frame_result(score: FrameScore) -> FrameResult:
    """A score as a row of a result."""
    row: dict[str, Any] = {}
    if score.codewords:
        row.update(codewords=score.codewords, codeword_errors=score.codeword_errors, mcs=score.mcs)
    if score.status == "found":
        row.update(
            bits=score.bits,
            errors=score.errors,
            ber=score.errors / score.bits,
            evm_db=decibels(score.error_power),
            snr_db=decibels(score.snr),
            cfo_hz=round(score.cfo_hz, 1),
            leakage_db=decibels(score.leak.ratio) if score.leak else None,
            interference_time=round(score.interference_time, 4),
        )
    return FrameResult(frame=score.number + 1, user=score.user + 1, status=score.status, **row)


def decibels(ratio: float) -> float:
    """A power ratio in dB, rounded for a result."""
    return round(10 * log10(max(ratio, 1e-20)), 2)
