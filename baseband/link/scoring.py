"""From a found frame to its score.

The live link and the capture decoder both come through here, so they count alike. The known bits
enter only after the detector has decided.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Bits, Complex
from baseband.coding.codewords import split_frame
from baseband.detection.detect import detect
from baseband.link.codeword_scoring import (
    CodedScore,
    score_codewords,
)
from baseband.link.diagnostics import FrameDetail
from baseband.link.payload import FramePayload
from baseband.link.results import FrameResult, FrameStatus
from baseband.modulation.qam import constellation
from baseband.scenario.schema import Scenario
from baseband.waveform.description import FrameDescription
from baseband.waveform.receiver import Demodulated, receive_data
from baseband.waveform.sync import Sync
from baseband.waveform.tracking import BrokenFrame


@dataclass(frozen=True, eq=False)
class FrameScore:
    """One data frame at one user. Both count from 0. Only a ``found`` frame has figures.

    Make one with ``score_frame`` or ``lost_frame``, which count the blocks of a coded link.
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


def lost_frame(
    number: int, status: FrameStatus, description: FrameDescription, user: int, scenario: Scenario
) -> FrameScore:
    """The score of a frame that did not arrive. Its blocks are lost with it.

    Those of a ``missing`` frame are not counted: the file failed, and not the link.
    """
    streams = len(description.streams_of(user))
    if not streams:
        return FrameScore(number, user, "not served")
    if scenario.link.code == "none" or status == "missing":
        return FrameScore(number, user, status)
    codewords = streams * split_frame(description.layout.vectors)[0]
    return FrameScore(number, user, status, coded=CodedScore(codewords, errors=codewords))


def score_frame(
    samples: Complex,
    sync: Sync,
    description: FrameDescription,
    users: Sequence[int],
    scenario: Scenario,
    known: Complex | None = None,
    data: Sequence[Bits] | None = None,
) -> list[FrameScore]:
    """Receive the whole data frame that ``sync`` points to, and count each user's errors.

    Args:
        users: Those who listen on these samples.
        known: As for ``receive_data``.
        data: As for ``FramePayload``: what was sent, if not the seed's bits.
    """
    number, layout = sync.header.number, description.layout
    try:
        demodulated = receive_data(samples, sync, description, known)
    except BrokenFrame:
        return [lost_frame(number, "broken", description, user, scenario) for user in users]
    frame = samples[:, max(sync.start, 0) : sync.start + layout.length()]
    payload = FramePayload(scenario, description, number, data)
    return [_score_user(frame, demodulated, payload, user) for user in users]


def _score_user(
    frame: Complex, demodulated: Demodulated, payload: FramePayload, user: int
) -> FrameScore:
    scenario, description, number = payload.scenario, payload.description, payload.number
    wanted = description.streams_of(user)
    if not len(wanted):
        return FrameScore(number, user, "not served")
    detection = detect(
        demodulated.received,
        demodulated.channel,
        description.carrier_weights,
        demodulated.noise_variance,
        description.bits_per_symbol,
        wanted,
        scenario.link.detector,
    )

    symbol_bits = description.bits_per_symbol[wanted[0]]
    sent = np.array([payload.labels(stream) for stream in wanted])
    sent = sent.reshape(len(wanted), description.layout.symbols, -1).transpose(2, 0, 1)
    errors = np.bitwise_count(detection.labels ^ sent).sum(axis=(1, 2), dtype=np.int64)
    miss = (detection.symbols - np.take(constellation(symbol_bits), sent)).reshape(len(sent), -1)
    error_power = np.vecdot(miss, miss).real / miss.shape[1]
    score = FrameScore(
        number,
        user,
        "found",
        bits=sent.size * symbol_bits,
        errors=int(errors.sum()),
        error_power=float(error_power.mean()),
        snr=demodulated.snr,
        cfo_hz=demodulated.cfo * scenario.radio.sample_rate_hz,
        clock_ppm=demodulated.clock_ppm,
        detail=FrameDetail(frame, demodulated, description, errors, error_power),
    )
    if scenario.link.code == "none":
        return score
    wrong, coded = score_codewords(
        demodulated, description, wanted, payload, scenario.link.detector
    )
    coded = replace(coded, raw_bits=score.bits, raw_errors=score.errors)
    return replace(score, bits=wrong.size, errors=int(np.count_nonzero(wrong)), coded=coded)


def frame_result(score: FrameScore) -> FrameResult:
    """A score as people read it."""
    place = {"frame": score.number + 1, "user": score.user + 1, "status": score.status}
    if score.coded is not None:
        place |= {"codewords": score.coded.codewords, "codeword_errors": score.coded.errors}
    if score.status != "found":
        return FrameResult.model_validate(place)
    figures = {
        "bits": score.bits,
        "errors": score.errors,
        "ber": score.errors / score.bits,
        "evm_db": decibels(score.error_power),
        "snr_db": decibels(score.snr),
        "cfo_hz": round(score.cfo_hz, 1),
    }
    return FrameResult.model_validate(place | figures)


def decibels(power: float) -> float:
    """A power ratio as results give it."""
    return round(float(10 * np.log10(max(power, 1e-20))), 2)
