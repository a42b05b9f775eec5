"""The closed loop: sound the channel, plan the transmission, send data, score it."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import count

import numpy as np

from baseband.arrays import Bits, Complex, Real, evenly_spread, squared
from baseband.link.checks import as_emulated, check_backend
from baseband.link.payload import known_payload, run_tag
from baseband.link.port import Arrival, LinkPort
from baseband.link.scoring import FrameScore, Scorer, lost_frame
from baseband.link.timeline import Ageing, Pacer, Timeline
from baseband.link.transmit import transmit
from baseband.link.transmitter import Transmitter, transmitter_of
from baseband.link.true_channel import TrueChannel
from baseband.notices import Notice, notice
from baseband.scenario.key_use import channel_moves
from baseband.scenario.parts import error_variances, transmitter_knowledge
from baseband.scenario.plugins import loaded_plugins
from baseband.scenario.schema import Scenario, is_adaptive, layout_of
from baseband.waveform.demodulator import FoundFrame, Sounding, demodulate_sounding
from baseband.waveform.description import FrameDescription
from baseband.waveform.estimation import Estimator
from baseband.waveform.header import NUMBER_BITS, FrameHeader
from baseband.waveform.layout import FrameLayout
from baseband.waveform.modulator import sounding_frame
from baseband.waveform.sync import Sync
from baseband.waveform.tracking import BrokenFrame
from hw.backend import Backend, KnowsTrueChannel, StatesConditions
from hw.channels.models import doppler_at
from hw.errors import RadioError
from hw.radios import RadioBackend

# A receiver that knows its channel on each symbol reports it at so many times in a frame.
_REPORTS = 2


@dataclass(frozen=True, eq=False)
class Exchange:
    """One frame as it was sent, and as it arrived at each user. A sounding has no description.

    Attributes:
        chosen_rates: The transmitter chose the description's rates and decoders.
    """

    header: FrameHeader
    description: FrameDescription | None
    arrivals: list[Arrival]
    chosen_rates: bool = False


class Link:
    """A scenario running on an open backend, one data frame at a time.

    Args:
        observer: Called with every frame, soundings too, before it is scored.
        on_sounding: Called with each user's measure of a sounding, or ``None`` if it missed it.
        transmitter: The transmitter, if it is not to be a new one.
        new_channel: False to begin on the channel that the last link on this backend had.

    Attributes:
        scenario: As given, but with the channel and impairments that the backend emulates.
        fading: Whether what the users see is known to differ from one sounding to the next.
        frames_sent: The data frames so far.
        channels: ``[carriers, users, rx, tx]`` over the noise deviation, as last sounded.
        sounded: The users whose channels have been measured.
    """

    def __init__(
        self,
        scenario: Scenario,
        backend: Backend,
        observer: Callable[[Exchange], None] | None = None,
        on_sounding: Callable[[list[Sounding | None]], None] | None = None,
        transmitter: Transmitter | None = None,
        new_channel: bool = True,
    ) -> None:
        check_backend(scenario, backend)
        self.scenario, self._emulator_warnings = as_emulated(scenario, backend)
        self.layout = layout_of(scenario)
        self.port = LinkPort(backend, self.layout, scenario.waveform.backoff_db)
        self.transmitter = transmitter or transmitter_of(scenario)
        self.fading = backend.fading or soundings_differ(scenario)
        self.frames_sent = 0
        self.sounded: set[int] = set()
        self._backend = backend
        self._new_channel = new_channel
        self._observer = observer
        self._on_sounding = on_sounding
        self._scorer = Scorer(scenario)
        # An emulator has no waits to fill. A plug-in may not be safe on a second thread, and
        # a plug-in backend may fill the last frame's buffer again.
        self._scores_in_flight = isinstance(backend, RadioBackend) and not loaded_plugins(scenario)
        self._scoring: deque[Future[list[FrameScore]]] = deque()
        self._tag = run_tag(scenario)
        self._pacer = Pacer(backend, Timeline.of(scenario))
        self._truth = None
        if isinstance(backend, KnowsTrueChannel):
            snr_db = self.scenario.channel.snr_db
            self._truth = TrueChannel(backend, self.layout, backend.sample_rate_hz, snr_db)
        self._perfect_csi = self._truth if scenario.link.csi == "perfect" else None
        self._block = -1
        self._design: tuple[Complex, FrameDescription]
        self._missed_soundings: Counter[int] = Counter()
        # Until a user has been sounded, it has a faint made-up channel: its beam then points
        # nowhere in particular, but the others can still be formed.
        shape = (len(self.layout.data), backend.users, backend.rx_antennas, backend.tx_ports)
        phases = np.random.default_rng(0).random(shape[1:])
        self.channels = np.broadcast_to(1e-2 * np.exp(2j * np.pi * phases), shape).copy()

    @property
    def sounding_age_s(self) -> float | None:
        """The mean time from a sounding to its data frames: real, or on an emulator emulated."""
        return self._pacer.mean_age_s

    def ageing(self) -> Ageing | None:
        """What may explain beams that leak, once a data frame has been sent."""
        scenario, age_s = self.scenario, self.sounding_age_s
        if age_s is None:
            return None
        if channel_moves(scenario) and self._backend.describe().get("emulated"):
            return Ageing(age_s, doppler_at(scenario.channel, scenario.radio.carrier_hz))
        return Ageing(age_s, 0.0)

    def step(self, data: Sequence[Bits] | None = None) -> list[FrameScore]:
        """Send the next frame, and score it at every user.

        Args:
            data: What each stream carries, in place of the seed's bits. The frame then gets
                another tag, so that no decoder of a recording ever scores it against those.
        """
        return self._send(data)()

    def run(self, frames: int | None, on_scores: Callable[[list[FrameScore]], object]) -> None:
        """As ``step``, so many times or without end. ``on_scores`` gets each frame's scores.

        On radios, a second thread scores each frame while the next one is in flight. The scores
        are the same, and still reach ``on_scores`` in order and on the caller's thread. If the run
        is cut short, the frames that have arrived are handed over before the error is raised.
        """
        numbers = count() if frames is None else range(frames)
        if not self._scores_in_flight:
            for _ in numbers:
                on_scores(self.step())
            return
        with ThreadPoolExecutor(1, "scoring") as thread:
            try:
                for _ in numbers:
                    self._scoring.append(thread.submit(self._send()))
                    self._hand_over(on_scores, leave=1)
                self._hand_over(on_scores)
            except BaseException as error:
                # Scoring may take long, so silence comes first. Failed radios have stopped already.
                if not isinstance(error, RadioError):
                    self._backend.stop()
                self._hand_over(on_scores)
                raise

    def _hand_over(self, on_scores: Callable[[list[FrameScore]], object], leave: int = 0) -> None:
        """Wait for the frames that are being scored, except the last ``leave`` of them."""
        while len(self._scoring) > leave:
            wait([self._scoring[0]])  # Ctrl-C here leaves the frame in the queue.
            on_scores(self._scoring.popleft().result())

    def _send(self, data: Sequence[Bits] | None = None) -> Callable[[], list[FrameScore]]:
        """Carry the next data frame. Return what scores it, which needs the backend no more."""
        beams, description = self.design()
        number = self.frames_sent % 2**NUMBER_BITS
        tag = self._tag if data is None else self._tag ^ 1
        header = FrameHeader(sounding=False, number=number, tag=tag)
        data = data or known_payload(self.scenario.seed, description, number)
        arrivals = self._carry(transmit(data, beams, description, header), header, description)
        self.frames_sent += 1
        # The receivers are told nothing of G_k F, unless the CSI is perfect.
        true = self._perfect_csi.in_frame(arrivals, beams) if self._perfect_csi else None
        found = {
            user: FoundFrame(
                each.burst.samples, each.sync, description, true[user] if true else None
            )
            for user, each in enumerate(arrivals)
            if each.sync is not None
        }

        def score_all() -> list[FrameScore]:
            scored = self._scorer.score_frames(list(found.values()), [[k] for k in found], data)
            by_user = dict(zip(found, scored, strict=True))
            scores = [
                by_user[k][0] if k in found else lost_frame(number, arrival.status, description, k)
                for k, arrival in enumerate(arrivals)
            ]
            for score in scores:
                self._feed_back(score)
            return scores

        return score_all

    def design(self) -> tuple[Complex, FrameDescription]:
        """The beams and the description of the next data frame. Sounds first if it is time to."""
        block = self.frames_sent // self.scenario.waveform.sounding_interval
        if block != self._block:
            channels, errors = self._sound(block)
            plan = self.transmitter.plan(channels, errors)
            nulled = self.transmitter.nulled(channels, plan)
            # One antenna has nothing to steer, and its phases would only roughen the channel.
            beams = plan.beams[0] if plan.beams[0, 0].size > 1 else np.abs(plan.beams[0]) + 0j
            description = FrameDescription.of_plan(plan, self.transmitter.frame_layout, nulled)
            self._design = beams, description
            self._block = block
        return self._design

    def warnings(self) -> list[Notice]:
        warnings = self._emulator_warnings + self.port.warnings() + self.transmitter.warnings()
        warnings += self._pacer.warnings()
        if self._perfect_csi:
            warnings += self._perfect_csi.warnings()
        for user, soundings in sorted(self._missed_soundings.items()):
            missed = notice(
                "soundings-missed",
                "user {user} missed {count} sounding(s), so {effect}; {remedy}",
                user=user + 1,
                count=soundings,
                effect=self.transmitter.without_sounding,
                remedy="see the fault above" if self.port.faults(user) else "raise the SNR",
            )
            warnings.append(missed)
        return warnings

    def _feed_back(self, score: FrameScore) -> None:
        """Tell the transmitter what a user estimated, and what it decoded."""
        if score.detail is not None:
            frame = score.detail.demodulated
            estimates = frame.block_channels
            if self._perfect_csi and frame.symbol_channels is not None:
                estimates = frame.symbol_channels[
                    evenly_spread(len(frame.symbol_channels), _REPORTS)
                ]
            # A subcarrier with a tone was scaled down.
            estimates = estimates * np.sqrt(frame.carrier_noise, dtype=np.float32)[:, None, None]
            self.transmitter.report(score.user, estimates, frame.channel_error)
        # A frame that a buffer lost says nothing of the channel.
        if score.codewords and score.status in ("found", "not found"):
            passed = sum(len(codewords) for codewords in score.delivered)
            bits = sum(codewords.size for codewords in score.delivered)
            self.transmitter.acknowledge(score.user, score.codewords, passed, bits)

    def _sound(self, block: int) -> tuple[Complex, Real]:
        """Sound the channel. Return the channels and errors that ``Transmitter.plan`` takes."""
        if block or self._new_channel:
            self._backend.next_block()
        header = FrameHeader(sounding=True, number=block % 2**NUMBER_BITS, tag=self._tag)
        arrivals = self._carry(sounding_frame(self.layout, header), header, None)
        soundings = self._soundings_in(arrivals)
        for user, sounding in enumerate(soundings):
            if sounding is None:
                self._missed_soundings[user] += 1
            else:
                self.channels[:, user] = sounding.channel
                self.sounded.add(user)
        if self._on_sounding is not None:
            self._on_sounding(soundings)
        entropy, gain = [self.scenario.seed, block], self._gain_over_model(arrivals)
        known = transmitter_knowledge(self.scenario, self.channels[None], entropy, gain)[0]
        errors = np.array([sounding.error if sounding else np.inf for sounding in soundings])
        return known, errors + error_variances(self.scenario, known)

    def _soundings_in(self, arrivals: list[Arrival]) -> list[Sounding | None]:
        if self._perfect_csi:
            channels = self._perfect_csi.at_sounding(arrivals)
            return [Sounding(channel, 0.0) for channel in channels.swapaxes(0, 1)]
        estimator = self._scorer.receiver.estimator
        return [
            sounding_in(each.burst.samples, each.sync, self.layout, estimator) for each in arrivals
        ]

    def _gain_over_model(self, arrivals: list[Arrival]) -> Real | None:
        """Each sounded channel's power over the model's, if ``link.csi_error_db`` can use it."""
        has_model = isinstance(self._backend, StatesConditions)
        if self.scenario.link.csi_error_db is None or self._truth is None or not has_model:
            return None
        sounded = squared(self.channels).mean(axis=(0, 2, 3))
        true = squared(self._truth.at_sounding(arrivals)).mean(axis=(0, 2, 3))
        return sounded / (true + 1e-30) * 10 ** (self.scenario.channel.snr_db / 10)

    def _carry(
        self, frame: Complex, header: FrameHeader, description: FrameDescription | None
    ) -> list[Arrival]:
        self._pacer.before_frame(sounding=header.sounding)
        self.port.send(frame, header)
        if header.sounding:
            # The next plan needs every acknowledgement. A later wait would age the sounding.
            wait(self._scoring)
        arrivals = self.port.collect(header)
        self._pacer.after_frame(self.port.received_s, sounding=header.sounding)
        if self._observer is not None:
            self._observer(Exchange(header, description, arrivals, self.transmitter.chooses_rates))
        return arrivals


def sounding_in(
    samples: Complex, sync: Sync | None, layout: FrameLayout, estimator: Estimator
) -> Sounding | None:
    """The sounding at ``sync``, unless it was not found or is broken."""
    if sync is None:
        return None
    try:
        return demodulate_sounding(samples, sync, layout, estimator)
    except BrokenFrame:
        return None


def soundings_differ(scenario: Scenario) -> bool:
    """Whether blocks differ as in fading even on a channel that stands still.

    Each sounding gives each beam the phase of its user's receiver, so several beams add up in a
    new way each time. The transmitter's CSI error and an adaptive link's choices also change.
    """
    several_beams = scenario.array.beams > 1
    return several_beams or is_adaptive(scenario) or scenario.link.csi_error_db is not None
