"""Comparing what a user received with what was sent.

The live link and the capture decoder both come through here, so they count alike.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import log10, prod
from typing import Any

import numpy as np

from baseband.arrays import Bits, Complex, Integer, Real, energy
from baseband.coding.codewords import split_frame
from baseband.coding.successive import Decoded
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.link.frame_detail import FrameDetail, FrameSummary
from baseband.link.framing import data_shape
from baseband.link.leakage import Leak, leak_at
from baseband.link.payload import Sent
from baseband.link.receive import ReceivedFrame, receive
from baseband.link.results import FrameResult, FrameStatus
from baseband.modulation.qam import MODULATIONS, constellation
from baseband.scenario.parts import receiver_of
from baseband.scenario.schema import Scenario
from baseband.waveform.description import FrameDescription
from baseband.waveform.moving_channel import MovingChannel
from baseband.waveform.sync import Sync
from baseband.waveform.tracking import BrokenFrame

_ONES = np.bitwise_count(np.arange(256)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class CodedScore:
    """What coding adds to the score of a frame that was found or lost.

    Attributes:
        raw_bits: With ``raw_errors``, the count of the detector's decisions before decoding.
        delivered: ``[codewords, data bits]`` for each stream: all that passed their CRC.
        good_bits: The data bits of the codewords that arrived whole.
        mcs: As in ``FrameResult``.
    """

    codewords: int
    errors: int
    raw_bits: int = 0
    raw_errors: int = 0
    delivered: Sequence[Bits] = ()
    good_bits: int = 0
    mcs: str | None = None


@dataclass(frozen=True, eq=False)
class FrameScore:
    """One data frame at one user. Both count from 0. Only a ``found`` frame has figures.

    Make one with ``Scorer`` or ``lost_frame``, which count the codewords of a coded link.

    Attributes:
        unseen_bits: What a frame that was not found carried. Other losses say nothing of the link.
        interference_time: With ``interference_band``, the shares of its symbols and subcarriers
            on which the noise was raised.
    """

    number: int
    user: int
    status: FrameStatus
    bits: int = 0
    errors: int = 0
    error_power: float = 0.0
    snr: float = 0.0
    cfo_hz: float = 0.0
    clock_ppm: float = 0.0
    detail: FrameDetail | None = None
    coded: CodedScore | None = None
    unseen_bits: int = 0
    leak: Leak | None = None
    interference_time: float = 0.0
    interference_band: float = 0.0
    summary: FrameSummary | None = None


def lost_frame(
    number: int, status: FrameStatus, description: FrameDescription, user: int
) -> FrameScore:
    """The score of a frame that did not arrive. Its codewords are lost with it.

    Those of a ``missing`` frame are not counted: the file failed, and not the link.
    """
    streams = description.streams_of(user)
    if not len(streams):
        return FrameScore(number, user, "not served")
    bits = sum(prod(data_shape(description, stream)) for stream in streams)
    coded = None
    if description.coded and status != "missing":
        codewords = len(streams) * split_frame(description.layout.vectors)[0]
        coded = CodedScore(codewords, errors=codewords)
    unseen_bits = bits if status == "not found" else 0
    return FrameScore(number, user, status, coded=coded, unseen_bits=unseen_bits)


class Scorer:
    """Runs the receiver on a scenario's frames, and counts their errors."""

    def __init__(self, scenario: Scenario) -> None:
        self.receiver = receiver_of(scenario)
        self._seed = scenario.seed
        self._sample_rate_hz = scenario.radio.sample_rate_hz

    def score(
        self,
        samples: Complex,
        sync: Sync,
        description: FrameDescription,
        users: Sequence[int],
        true_channel: Complex | MovingChannel | None = None,
        data: Sequence[Bits] | None = None,
    ) -> list[FrameScore]:
        """Each user's score. The arguments are those of ``receive``.

        Args:
            data: What each stream carried, if not the seed's bits.
        """
        number = sync.header.number
        served = [user for user in users if len(description.streams_of(user))]
        frames = receive(samples, sync, description, served, self.receiver, true_channel)
        whole = samples[:, max(sync.start, 0) : sync.start + description.layout.length()]
        sent = Sent(self._seed, description, number, data)
        scores = {}
        with suppress(BrokenFrame):
            for user, frame in zip(served, frames, strict=False):
                scores[user] = self._compare(frame, sent, whole, user)
        return [scores.get(k) or lost_frame(number, "broken", description, k) for k in users]

    def _compare(self, frame: ReceivedFrame, sent: Sent, samples: Complex, user: int) -> FrameScore:
        description, demodulated = sent.description, frame.demodulated
        data = {stream: sent.data(stream) for stream in description.streams_of(user).tolist()}
        own = [frame.streams.tolist().index(stream) for stream in data]
        summary = _summary(frame, sent, own, data)
        carriers = len(summary.carrier_errors)
        symbol_noise = demodulated.symbol_noise
        score = FrameScore(
            sent.number,
            user,
            "found",
            bits=description.layout.vectors * sum(description.bits_per_symbol[s] for s in data),
            errors=summary.errors,
            error_power=float(np.add.reduce(summary.carrier_error_power)) / carriers,
            snr=demodulated.snr,
            cfo_hz=demodulated.cfo * self._sample_rate_hz,
            clock_ppm=demodulated.clock_ppm,
            summary=summary,
            detail=FrameDetail(samples, demodulated, sent, frame.detection.symbols[:, own[0]]),
            leak=leak_at(user, demodulated, summary.beam_gain, description),
            interference_time=int(np.count_nonzero(symbol_noise > 1)) / len(symbol_noise),
            interference_band=int(np.count_nonzero(demodulated.carrier_noise > 1)) / carriers,
        )
        if frame.decoded is None:
            return score
        mcs = " + ".join(_mcs(description, s) for s in data) if self.receiver.by_codeword else None
        return _after_decoding(score, frame.decoded, own, data, mcs)


def _summary(
    frame: ReceivedFrame, sent: Sent, own: list[int], data: dict[int, Bits]
) -> FrameSummary:
    """The summary of the streams with this ``data``, which lie at ``own`` in the detection."""
    description, channel = sent.description, frame.demodulated.channel
    errors = np.zeros(len(channel), np.int64)
    error_power = np.zeros(len(channel))
    for index, (stream, bits) in zip(own, data.items(), strict=True):
        labels = np.ascontiguousarray(frame.detection.labels[:, index], np.uint8)
        symbols = np.ascontiguousarray(frame.detection.symbols[:, index], np.complex64)
        true = np.ascontiguousarray(sent.labels(stream, bits).T, np.uint8)
        points = constellation(description.bits_per_symbol[stream])
        _add_errors(labels, symbols, true, points, errors, error_power)
    error_power /= description.layout.symbols * len(own)
    beams = channel.reshape(-1, channel.shape[2])
    beam_gain = energy(beams, axis=0) / len(beams)
    user_power = frame.demodulated.stream_power.dot(description.ownership)
    return FrameSummary(
        int(errors.sum()), errors, error_power, beam_gain, user_power, description.pattern_power
    )


@kernel
def _add_errors(
    labels: Bits, symbols: Complex, true: Bits, points: Complex, errors: Integer, error_power: Real
) -> None:
    """Add one stream's bit errors and squared errors to those of each carrier.

    ``labels`` and ``symbols`` are ``[carriers, symbols]``, and ``true`` is ``[symbols, carriers]``.
    """
    for carrier in range(len(errors)):
        wrong, squares = 0, 0.0
        for symbol in range(len(true)):
            label = true[symbol, carrier]
            wrong += _ONES[labels[carrier, symbol] ^ label]
            squares += power(symbols[carrier, symbol] - points[label])
        errors[carrier] += wrong
        error_power[carrier] += squares


def _mcs(description: FrameDescription, stream: int) -> str:
    modulation = MODULATIONS[description.bits_per_symbol[stream]]
    return f"{modulation} {description.code_rates[stream]:.2f}"


def _after_decoding(
    raw: FrameScore, decoded: Decoded, own: list[int], sent: dict[int, Bits], mcs: str | None
) -> FrameScore:
    """The score of the data, from that of the detector's decisions."""
    wrong = [decoded.data[index] != data for index, data in zip(own, sent.values(), strict=True)]
    good = decoded.passed[own] & [~each.any(axis=1) for each in wrong]
    coded = CodedScore(
        codewords=good.size,
        errors=int((~good).sum()),
        raw_bits=raw.bits,
        raw_errors=raw.errors,
        delivered=[decoded.data[index][decoded.passed[index]] for index in own],
        good_bits=int(good.sum(axis=1) @ [each.shape[1] for each in wrong]),
        mcs=mcs,
    )
    errors = sum(int(np.count_nonzero(each)) for each in wrong)
    return replace(raw, bits=sum(each.size for each in wrong), errors=errors, coded=coded)


def frame_result(score: FrameScore) -> FrameResult:
    """A score as people read it."""
    row: dict[str, Any] = {}
    if score.coded is not None:
        coded = score.coded
        row.update(codewords=coded.codewords, codeword_errors=coded.errors, mcs=coded.mcs)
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


def decibels(power: float) -> float:
    """A power ratio as results give it."""
    return round(10 * log10(max(power, 1e-20)), 2)
