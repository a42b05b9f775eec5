"""The closed loop: sound the channel, plan the transmission, send data, score it."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import count

import numpy as np

from baseband.arrays import Bits, Complex, Real, evenly_spread, squared
from baseband.errors import RunError
from baseband.link.checks import as_emulated, check_backend
from baseband.link.payload import known_payload, run_tag
from baseband.link.port import Arrival, LinkPort
from baseband.link.scoring import FrameScore, Scorer, lost_frame
from baseband.link.timeline import Pacer, Timeline
from baseband.link.transmit import transmit
from baseband.link.transmitter import Transmitter, transmitter_of
from baseband.link.true_channel import TrueChannel
from baseband.notices import Notice, notice
from baseband.precoding.allocation import InfeasibleError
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
from hw.errors import RadioError
from hw.radios import RadioBackend

# With perfect CSI on a moving channel, a receiver reports its channel at this many times a frame.
_REPORTS = 2

Scoring = Callable[[], list[FrameScore]]


@dataclass(frozen=True, eq=False)
class Exchange:
    """One frame as it was sent, and as it arrived at each user. A sounding has no description."""

    header: FrameHeader
    description: FrameDescription | None
    arrivals: list[Arrival]
    chosen_rates: bool = False  # as Transmitter.chooses_rates


class Link:
    """A scenario running on an open backend, one data frame at a time.

    Args:
        observer: Called with every frame, soundings too, in order and before it is scored.
        on_sounding: Called with each user's estimate of a sounding, or ``None`` if it missed it.
        transmitter: The transmitter to use in place of a new one.
        new_channel: False to begin on the channel that the last link on this backend had.

    Attributes:
        scenario: As given, but with the channel and impairments that the backend emulates.
        fading: Whether the users' channels are known to differ from one sounding to the next.
        channels: ``[carriers, users, rx, tx]`` over the noise deviation, as last sounded.
        sounded: The users whose channels have been measured.
        frame_age_s: The time from the latest sounding to the latest data frame.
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
        self.frame_age_s = self._total_age_s = 0.0
        self.sounded: set[int] = set()
        self._backend = backend
        self._new_channel = new_channel
        self._observer = observer
        self._on_sounding = on_sounding
        self._scorer = Scorer(scenario)
        self._pacer = Pacer(backend, Timeline.of(scenario))
        self._truth = None
        if isinstance(backend, KnowsTrueChannel):
            self._truth = TrueChannel(backend, self.scenario)
        self._perfect_csi = self._truth if scenario.link.csi == "perfect" else None
        # Scoring on a second thread saves time only while the host waits for radios. A plug-in
        # may not be thread-safe, and a plug-in backend may reuse the buffer of its last burst.
        self._scores_in_flight = isinstance(backend, RadioBackend) and not loaded_plugins(scenario)
        self._unobserved: deque[Exchange] = deque()
        self._unscored: deque[Scoring] = deque()
        self._scoring: deque[Future[list[FrameScore]]] = deque()
        self._tag = run_tag(scenario)
        self._block = -1
        self._design: tuple[Complex, FrameDescription]
        self._missed_soundings: Counter[int] = Counter()
        # Until a user has been sounded, it has a weak random channel, so that beams can be formed.
        shape = (len(self.layout.data), backend.users, backend.rx_antennas, backend.tx_ports)
        phases = np.random.default_rng(0).random(shape[1:])
        self.channels = np.broadcast_to(1e-2 * np.exp(2j * np.pi * phases), shape).copy()

    @property
    def sounding_age_s(self) -> float | None:
        """The mean time from a sounding to its data frames. On an emulator it is emulated time."""
        return self._total_age_s / self.frames_sent if self.frames_sent else None

    def step(self, data: Sequence[Bits] | None = None) -> list[FrameScore]:
        """Send the next frame, and score it at every user.

        Args:
            data: What each stream carries, in place of the seed's bits. The frame then gets
                another tag, so that no recording of it is scored against the seed's bits.
        """
        return self._send(data)()

    def run(self, frames: int | None, on_scores: Callable[[list[FrameScore]], object]) -> None:
        """Send this many frames, or without end, and give each frame's scores to ``on_scores``.

        On radios, a second thread scores each frame while the next one is in flight. The scores
        still come in order and on the caller's thread, also before an error is raised.
        """
        numbers = count() if frames is None else range(frames)
        if not self._scores_in_flight:
            for _ in numbers:
                on_scores(self.step())
            return
        with ThreadPoolExecutor(1, "scoring") as self._thread:
            try:
                for _ in numbers:
                    self._unscored.append(self._send())
                    self._hand_over(on_scores)
                self._start_scoring()
                self._hand_over(on_scores)
            except BaseException as error:
                # Stop before the slow scoring. After a RadioError, the radios have stopped already.
                if not isinstance(error, RadioError):
                    self._backend.stop()
                self._start_scoring()
                self._hand_over(on_scores)
                raise

    def design(self) -> tuple[Complex, FrameDescription]:
        """The beams and the description of the next data frame. Sounds first if it is time to."""
        block = self.frames_sent // self.scenario.waveform.sounding_interval
        if block != self._block:
            channels, errors = self._sound(block)
            try:
                plan = self.transmitter.plan(channels, errors)
            except InfeasibleError:
                if faults := self.port.faults():  # More power would not fix a dead receiver.
                    raise RunError(str(faults[0])) from None
                raise
            nulled = self.transmitter.nulled(channels, plan)
            # One antenna cannot steer. Its phases would only make the channel harder to estimate.
            beams = plan.beams[0] if plan.beams[0, 0].size > 1 else np.abs(plan.beams[0]) + 0j
            description = FrameDescription.of_plan(plan, self.transmitter.frame_layout, nulled)
            self._design, self._block = (beams, description), block
        return self._design

    def backend_warnings(self) -> list[Notice]:
        """The warnings about the backend, which apply to any transmitter on it."""
        warnings = [*self._emulator_warnings, *self.port.warnings(), *self._pacer.warnings()]
        if self._perfect_csi:
            warnings += self._perfect_csi.warnings()
        return warnings

    def warnings(self) -> list[Notice]:
        warnings = self.backend_warnings() + self.transmitter.warnings()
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

    def _send(self, data: Sequence[Bits] | None = None) -> Scoring:
        """Carry the next data frame. Return the function that scores it without the backend."""
        number = self.frames_sent % 2**NUMBER_BITS
        in_block = self.frames_sent % self.scenario.waveform.sounding_interval
        tag = self._tag if data is None else self._tag ^ 1
        header = FrameHeader(sounding=False, number=number, tag=tag)
        try:
            beams, description = self.design()
            data = data or known_payload(self.scenario.seed, description, number)
            samples = transmit(data, beams, description, header)
            self._pacer.start_frame(in_block)
            arrivals = self._carry(samples, header, description)
            self.frame_age_s = self._pacer.age_s(in_block, self.port.received_s)
            self._total_age_s += self.frame_age_s
            self.frames_sent += 1
        finally:
            self._observe()
        # The receivers are given G_k F only if the CSI is perfect.
        true = self._perfect_csi.in_frame(in_block, beams) if self._perfect_csi else None
        found = {
            k: FoundFrame(each.burst.samples, each.sync, description, true[k] if true else None)
            for k, each in enumerate(arrivals)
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

    def _feed_back(self, score: FrameScore) -> None:
        """Give the transmitter a user's channel estimates and acknowledgements."""
        if score.detail is not None:
            frame = score.detail.demodulated
            estimates, on_symbols = frame.block_channels, frame.symbol_channels
            if self._perfect_csi and on_symbols is not None:
                estimates = on_symbols[evenly_spread(len(on_symbols), _REPORTS)]
            # The receiver scaled down each subcarrier that has an interfering tone.
            estimates = estimates * np.sqrt(frame.carrier_noise, dtype=np.float32)[:, None, None]
            self.transmitter.report(score.user, estimates, frame.channel_error)
        # A frame that was stale or overflowed is no evidence about the channel.
        if score.codewords and score.status in ("found", "not found"):
            passed = sum(len(codewords) for codewords in score.delivered)
            bits = sum(codewords.size for codewords in score.delivered)
            self.transmitter.acknowledge(score.user, score.codewords, passed, bits)

    def _sound(self, block: int) -> tuple[Complex, Real]:
        """Sound the channel. Return the channels and errors that ``Transmitter.plan`` takes."""
        if block or self._new_channel:
            self._backend.next_block()
        header = FrameHeader(sounding=True, number=block % 2**NUMBER_BITS, tag=self._tag)
        self._pacer.start_sounding()
        arrivals = self._carry(sounding_frame(self.layout, header), header, None)
        self._pacer.sounding_received_s = self.port.received_s
        soundings = self._soundings_in(arrivals)
        for user, sounding in enumerate(soundings):
            if sounding is None:
                self._missed_soundings[user] += 1
            else:
                self.channels[:, user] = sounding.channel
                self.sounded.add(user)
        if self._on_sounding is not None:
            self._on_sounding(soundings)
        entropy, gain = [self.scenario.seed, block], self._gain_over_model()
        known = transmitter_knowledge(self.scenario, self.channels[None], entropy, gain)[0]
        errors = np.array([sounding.error if sounding else np.inf for sounding in soundings])
        return known, errors + error_variances(self.scenario, known)

    def _soundings_in(self, arrivals: list[Arrival]) -> list[Sounding | None]:
        if self._perfect_csi:
            return [Sounding(each, 0.0) for each in self._perfect_csi.at_sounding().swapaxes(0, 1)]
        layout, estimator = self.layout, self._scorer.receiver.estimator
        return [sounding_in(each.burst.samples, each.sync, layout, estimator) for each in arrivals]

    def _gain_over_model(self) -> Real | None:
        """Each sounded channel's power over the model's, if ``link.csi_error_db`` can use it."""
        if self.scenario.link.csi_error_db is None:
            return None
        if self._truth is None or not isinstance(self._backend, StatesConditions):
            return None
        sounded = squared(self.channels).mean(axis=(0, 2, 3))
        true = squared(self._truth.at_sounding()).mean(axis=(0, 2, 3))
        return sounded / (true + 1e-30) * 10 ** (self.scenario.channel.snr_db / 10)

    def _carry(
        self, frame: Complex, header: FrameHeader, description: FrameDescription | None
    ) -> list[Arrival]:
        self._start_scoring()  # The host waits for the radios from here on.
        self.port.send(frame, header)
        if header.sounding:
            # The next plan needs every acknowledgement. Waiting later would add to the CSI's age.
            wait(self._scoring)
        arrivals = self.port.collect(header)
        if self._observer is not None:
            exchange = Exchange(header, description, arrivals, self.transmitter.chooses_rates)
            self._unobserved.append(exchange)
        if not self._scores_in_flight:  # On radios, recording here would delay the data frames.
            self._observe()
        return arrivals

    def _observe(self) -> None:
        while self._observer is not None and self._unobserved:
            self._observer(self._unobserved.popleft())

    def _start_scoring(self) -> None:
        while self._unscored:
            self._scoring.append(self._thread.submit(self._unscored.popleft()))

    def _hand_over(self, on_scores: Callable[[list[FrameScore]], object]) -> None:
        while self._scoring:
            wait([self._scoring[0]])  # Ctrl-C here leaves the frame in the queue.
            on_scores(self._scoring.popleft().result())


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
    """Whether blocks differ as in fading, even on a static channel.

    Each sounding gives each beam the phase of its user's receiver, so several beams add up in a
    new way each time. The transmitter's CSI error and an adaptive link's choices also change.
    """
    several_beams = scenario.array.beams > 1
    return several_beams or is_adaptive(scenario) or scenario.link.csi_error_db is not None
