"""What a report needs to show why a user fails, gathered as frames are scored."""

from collections.abc import Callable
from contextlib import suppress
from math import ceil

import numpy as np

from baseband.arrays import Complex, Real, squared
from baseband.detection.detector import Detector
from baseband.detection.model import linear_model
from baseband.detection.other_groups import within_groups
from baseband.errors import InputError, RunError
from baseband.link.error_causes import ErrorShares, split_errors
from baseband.link.observation import in_blocks
from baseband.link.scoring import FrameDetail, FrameScore, FrameSummary
from baseband.records import Record
from baseband.scenario.parts import Receiver

_POINTS = 400
_SPECTRUM_BINS = 256
_SAMPLED_FRAMES = 6

# Gives a frame's signals. A frame of a recording is not kept, but is received again.
DetailSource = Callable[[], FrameDetail]


class DetectorStage(Record):
    """Some of a user's soft symbols, at one stage of its detector."""

    name: str
    i: list[float]
    q: list[float]


class WorstFrame(Record):
    """The frame in which a user had the most errors.

    Attributes:
        width: The bits per symbol of the user's first stream.
        own_snr_db: ``[carriers]``, the SNR of that stream if no other stream were sent.
        channel_db: ``[beams][carriers]``, the estimate of ``|G_k f_n|²`` over the noise.
        spectrum_db: The received spectrum across the whole sample rate, 0 at its median.
    """

    frame: int
    width: int
    own_snr_db: list[float]
    channel_db: list[list[float]]
    spectrum_db: list[float]
    stages: list[DetectorStage]


class UserDiagnostics(Record):
    """What one user received, as means over the frames that it found.

    Attributes:
        pattern_power: ``[beams][users]``, each entry's share of ``‖M‖²``.
        beam_gain_db: ``[beams]``, ``|G_k f_n|²`` over the noise, at one antenna.
        user_power_db: ``[users]``, each user's signal over the noise; ``None`` if not sent.
        error_shares: ``None`` if the user had no errors, and on an adaptive link.
    """

    user: int
    sample_rate_hz: float
    pattern_power: list[list[float]]
    beam_gain_db: list[float]
    user_power_db: list[float | None]
    carriers: list[int]
    carrier_ber: list[float]
    carrier_evm_db: list[float]
    worst: WorstFrame
    error_shares: ErrorShares | None = None


class Diagnostics:
    """Gathers one user's ``UserDiagnostics`` in constant memory, from the frames that it found."""

    def __init__(self, user: int) -> None:
        self.frames = 0
        self._user = user
        self._bits = self._errors = 0
        self._worst_rank = (-1.0, 0.0)  # a frame's BER, and then its error power
        self._rng = np.random.default_rng(user)
        # A few frames and their error counts. A frame's chance is proportional to its errors.
        self._sampled: dict[int, tuple[DetailSource, int]] = {}
        self._sums: FrameSummary
        self._worst: tuple[int, DetailSource]

    def add(self, score: FrameScore, summary: FrameSummary, source: DetailSource) -> None:
        errors = score.raw_errors
        self._sums = FrameSummary(*map(_sum, self._sums, summary)) if self.frames else summary
        self.frames += 1
        self._bits += score.raw_bits
        self._errors += errors
        if errors:
            replaced = self._rng.random(_SAMPLED_FRAMES) < errors / self._errors
            for place in np.flatnonzero(replaced).tolist():
                self._sampled[place] = source, errors
        rank = (errors / score.raw_bits, score.error_power)
        if rank > self._worst_rank:
            self._worst_rank = rank
            self._worst = score.number, source

    def result(self, receiver: Receiver, sample_rate_hz: float) -> UserDiagnostics:
        number, source = self._worst
        detail = source()
        mean = FrameSummary(*(each / self.frames for each in self._sums))
        errors = self._sums.carrier_errors
        levels = zip(_decibels(mean.user_power), mean.pattern_power.sum(axis=0) > 0, strict=True)
        shares = None
        # On an adaptive link, the detector's errors are planned: the code corrects them.
        if self._sampled and not receiver.by_codeword:
            # A plug-in that failed in the run can fail here too. The result must survive.
            with suppress(InputError, RunError):
                shares = self._shares(receiver.detector)
        return UserDiagnostics(
            user=self._user + 1,
            sample_rate_hz=sample_rate_hz,
            pattern_power=[row.round(6).tolist() for row in mean.pattern_power],
            beam_gain_db=_decibels(mean.beam_gain),
            user_power_db=[level if is_sent else None for level, is_sent in levels],
            carriers=detail.description.layout.carriers.tolist(),
            carrier_ber=[float(f"{ber:.3g}") for ber in errors * len(errors) / self._bits],
            carrier_evm_db=_decibels(mean.carrier_error_power),
            worst=_worst_frame(number, self._user, detail, receiver.detector),
            error_shares=shares,
        )

    def _shares(self, detector: Detector) -> ErrorShares:
        """The mean over the sampled frames. A frame that was drawn twice is detected only once."""
        drawn = self._sampled.values()
        splits = {
            source: split_errors(source(), errors, self._user, detector)
            for source, errors in dict.fromkeys(drawn)
        }
        mean = np.mean([splits[source] for source, _ in drawn], axis=0).round(3).tolist()
        return ErrorShares(**dict(zip(ErrorShares.model_fields, mean, strict=True)))


def _sum(first: Real, second: Real) -> Real:
    """The sum of two arrays that may differ in length: an adaptive link's beam count varies."""
    if len(first) == len(second):
        return np.add(first, second, dtype=float)
    shorter, longer = sorted((first, second), key=len)
    total = longer.astype(float)
    total[: len(shorter)] += shorter
    return total


def _worst_frame(number: int, user: int, detail: FrameDetail, detector: Detector) -> WorstFrame:
    description, demodulated = detail.description, detail.demodulated
    stream = int(description.streams_of(user)[0])
    own = demodulated.channel @ description.carrier_weights[..., stream, None]
    return WorstFrame(
        frame=number + 1,
        width=description.bits_per_symbol[stream],
        own_snr_db=_decibels(squared(own).sum(axis=(1, 2))),
        channel_db=[_decibels(beam) for beam in squared(demodulated.channel).mean(axis=1).T],
        spectrum_db=_spectrum_db(detail.samples),
        stages=_stages(detail, stream, detector),
    )


def _stages(detail: FrameDetail, stream: int, detector: Detector) -> list[DetectorStage]:
    """The stream's soft symbols after the filter, and after each cancellation."""
    description = detail.description
    carriers = len(description.layout.data)
    shown = ceil(_POINTS / carriers)
    seen = in_blocks(detail.demodulated, description)
    blocks = np.arange(min(carriers * shown, len(seen.channel)))
    channel, weights = seen.channel[blocks], seen.weights[blocks % carriers]
    model = linear_model(channel, weights, seen.noise_variance, description.bits_per_symbol)
    detector = within_groups(detector, description.groups, description.owners)
    stages = detector.stages(model, model.blocks_of(seen.received[blocks, :, :shown]), stream)
    if stages is None:
        return [_stage("the detector's output", detail.symbols[:, :shown])]
    symbols, cancelled = stages
    names = ["after the filter"]
    for stage, streams in enumerate(cancelled.T, start=1):
        owners = {description.owners[other] + 1 for other in streams if other >= 0}
        if detector.joint:
            names.append("all others removed")
        else:  # mmse-sic chooses its order on each subcarrier
            names.append(f"user {owners.pop()} removed" if len(owners) == 1 else f"stage {stage}")
    return [_stage(name, each) for name, each in zip(names, symbols, strict=True)]


def _stage(name: str, symbols: Complex) -> DetectorStage:
    points = np.nan_to_num(symbols).ravel().astype(complex).round(2)
    return DetectorStage(name=name, i=points.real.tolist(), q=points.imag.tolist())


def _spectrum_db(samples: Complex) -> list[float]:
    """Welch's estimate, with a Hann window, from the lowest frequency to the highest."""
    segments = np.lib.stride_tricks.sliding_window_view(samples, _SPECTRUM_BINS, axis=-1)
    spectra = np.fft.fft(segments[:, :: _SPECTRUM_BINS // 2] * np.hanning(_SPECTRUM_BINS))
    power = np.fft.fftshift(squared(spectra).mean(axis=(0, 1)))
    return _decibels(power / np.median(power))


def _decibels(power: Real) -> list[float]:
    return (10 * np.log10(np.maximum(power, 1e-12, dtype=float))).round(1).tolist()
