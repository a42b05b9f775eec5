"""What a report needs to show why a user fails, gathered as frames are scored."""

from contextlib import suppress
from dataclasses import replace
from math import ceil

import numpy as np

from baseband.arrays import Complex, Real
from baseband.detection.detector import Detector
from baseband.detection.model import linear_model
from baseband.errors import InputError, RunError
from baseband.link.error_causes import ErrorSample, ErrorShares
from baseband.link.frame_detail import DetailSource, FrameDetail, FrameSummary, detail_from
from baseband.records import Record
from baseband.scenario.parts import Receiver

_POINTS = 400
_SPECTRUM_BINS = 256


class Stage(Record):
    """Some of a user's soft symbols, at one stage of its detector."""

    name: str
    i: list[float]
    q: list[float]


class WorstFrame(Record):
    """The frame in which a user had the most errors.

    Attributes:
        width: The bits per symbol of the user's first stream.
        own_snr_db: ``[carriers]``, the SNR that the user's first stream would have if all
            others were taken away.
        channel_db: ``[beams][carriers]``, the estimate of ``|G_k f_n|²`` over the noise.
        spectrum_db: The received spectrum across the whole sample rate, 0 at its median.
    """

    frame: int
    width: int
    own_snr_db: list[float]
    channel_db: list[list[float]]
    spectrum_db: list[float]
    stages: list[Stage]


class UserDiagnostics(Record):
    """One user's view, as means over the frames that it found.

    Attributes:
        pattern_power: ``[beams][users]``, each entry's share of ``‖M‖²``.
        beam_gain_db: ``[beams]``, ``|G_k f_n|²`` over the noise, at one antenna.
        user_power_db: ``[users]``, each user's signal here over the noise; ``None`` if not sent.
        error_shares: ``None`` if it had no errors, on an adaptive link, and with perfect CSI on a
            channel that moves.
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


class _UserSums:
    """The sums behind one ``UserDiagnostics``."""

    def __init__(self, user: int, first: FrameSummary, source: DetailSource) -> None:
        self.frames = 0
        self.bits = 0
        self.pattern_power = np.zeros(first.pattern_power.shape)
        self.beam_gain = np.zeros(len(first.beam_gain))
        self.user_power = np.zeros(len(first.user_power))
        self.errors = np.zeros(len(first.carrier_errors), dtype=np.int64)
        self.error_power = np.zeros(len(first.carrier_errors))
        self.worst_rank = (-1.0, 0.0)  # a frame's BER, and then its error power
        self.worst_number = 0
        self.worst_source = source
        self.sample = ErrorSample(user)

    def add(self, number: int, bits: int, frame: FrameSummary, source: DetailSource) -> None:
        beams = len(frame.beam_gain)
        more = beams - len(self.beam_gain)
        if more > 0:  # an adaptive link's beams come and go
            self.beam_gain = np.pad(self.beam_gain, (0, more))
            self.pattern_power = np.pad(self.pattern_power, ((0, more), (0, 0)))
        self.frames += 1
        self.bits += bits
        self.pattern_power[:beams] += frame.pattern_power
        self.beam_gain[:beams] += frame.beam_gain
        self.user_power += frame.user_power
        self.errors += frame.carrier_errors
        self.error_power += frame.carrier_error_power
        self.sample.add(source, frame.errors)
        rank = (frame.errors / bits, np.add.reduce(frame.carrier_error_power))
        if rank > self.worst_rank:
            if isinstance(source, FrameDetail):  # a backend may use its buffer again
                source = replace(source, samples=source.samples.copy())
            self.worst_rank, self.worst_number, self.worst_source = rank, number, source


class Diagnostics:
    """Gathers one ``UserDiagnostics`` for each user, in constant memory."""

    def __init__(self, receiver: Receiver, sample_rate_hz: float) -> None:
        self._receiver = receiver
        self._sample_rate_hz = sample_rate_hz
        self._views: dict[int, _UserSums] = {}

    def add(
        self, user: int, number: int, bits: int, frame: FrameSummary, source: DetailSource
    ) -> None:
        """Gather from one frame, which carried ``bits`` to ``user``."""
        if user not in self._views:
            self._views[user] = _UserSums(user, frame, source)
        self._views[user].add(number, bits, frame, source)

    def users(self) -> list[UserDiagnostics]:
        """The view of each user who found a frame."""
        return [self._finish(user, view) for user, view in sorted(self._views.items())]

    def _shares(self, view: _UserSums, detail: FrameDetail) -> ErrorShares | None:
        if self._receiver.by_codeword:  # its detector's errors are intended, and left to the code
            return None
        if detail.demodulated.symbol_channels is not None:  # the split takes one channel a frame
            return None
        # A plug-in that has ended the run must not also cost the result.
        with suppress(InputError, RunError):
            return view.sample.shares(self._receiver.detector)
        return None

    def _finish(self, user: int, view: _UserSums) -> UserDiagnostics:
        detail = detail_from(view.worst_source)
        levels = _decibels(view.user_power / view.frames)
        sent = view.pattern_power.sum(axis=0) > 0
        return UserDiagnostics(
            user=user + 1,
            sample_rate_hz=self._sample_rate_hz,
            pattern_power=[(row / view.frames).round(6).tolist() for row in view.pattern_power],
            beam_gain_db=_decibels(view.beam_gain / view.frames),
            user_power_db=[level if on else None for level, on in zip(levels, sent, strict=True)],
            carriers=detail.description.layout.carriers.tolist(),
            carrier_ber=[float(f"{ber:.3g}") for ber in view.errors * len(view.errors) / view.bits],
            carrier_evm_db=_decibels(view.error_power / view.frames),
            worst=_worst_frame(view.worst_number, user, detail, self._receiver.detector),
            error_shares=self._shares(view, detail),
        )


def _worst_frame(number: int, user: int, detail: FrameDetail, detector: Detector) -> WorstFrame:
    description, demodulated = detail.description, detail.demodulated
    stream = int(description.streams_of(user)[0])
    own = demodulated.channel @ description.carrier_weights[..., stream, None]
    return WorstFrame(
        frame=number + 1,
        width=description.bits_per_symbol[stream],
        own_snr_db=_decibels((np.abs(own) ** 2).sum(axis=(1, 2))),
        channel_db=[_decibels(beam) for beam in (np.abs(demodulated.channel) ** 2).mean(axis=1).T],
        spectrum_db=_spectrum_db(detail.samples),
        stages=_stages(detail, stream, detector),
    )


def _stages(detail: FrameDetail, stream: int, detector: Detector) -> list[Stage]:
    """The stream's soft symbols after the filter, and after each cancellation."""
    frame, description = detail.demodulated, detail.description
    shown = slice(ceil(_POINTS / len(frame.received)))
    model = linear_model(
        frame.channel,
        description.carrier_weights,
        frame.noise_variance,
        description.bits_per_symbol,
    )
    stages = detector.stages(model, model.blocks_of(frame.received[..., shown]), stream)
    if stages is None:
        return [_stage("the detector's output", detail.symbols[:, shown])]
    symbols, cancelled = stages
    names = ["after the filter"]
    for stage, streams in enumerate(cancelled.T, start=1):
        owners = {description.owners[other] + 1 for other in streams if other >= 0}
        if detector.joint:
            names.append("all others removed")
        else:  # mmse-sic chooses its order on each subcarrier
            names.append(f"user {owners.pop()} removed" if len(owners) == 1 else f"stage {stage}")
    return [_stage(name, each) for name, each in zip(names, symbols, strict=True)]


def _stage(name: str, symbols: Complex) -> Stage:
    points = np.nan_to_num(symbols).ravel().astype(complex).round(2)
    return Stage(name=name, i=points.real.tolist(), q=points.imag.tolist())


def _spectrum_db(samples: Complex) -> list[float]:
    """Welch's estimate, with a Hann window, from the lowest frequency to the highest."""
    segments = np.lib.stride_tricks.sliding_window_view(samples, _SPECTRUM_BINS, axis=-1)
    spectra = np.fft.fft(segments[:, :: _SPECTRUM_BINS // 2] * np.hanning(_SPECTRUM_BINS))
    power = np.fft.fftshift((np.abs(spectra) ** 2).mean(axis=(0, 1)))
    return _decibels(power / np.median(power))


def _decibels(power: Real) -> list[float]:
    return (10 * np.log10(np.maximum(power, 1e-12, dtype=float))).round(1).tolist()
