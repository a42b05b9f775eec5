"""The closed loop: sound the channel, plan the transmission, send data, score it."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from baseband.arrays import Bits, Complex, squared
from baseband.errors import InputError
from baseband.link.adaptation import AdaptiveTransmitter
from baseband.link.checks import check_csi
from baseband.link.payload import known_payload, run_tag
from baseband.link.port import Arrival, LinkPort
from baseband.link.scoring import FrameScore, Scorer, lost_frame
from baseband.link.transmit import transmit
from baseband.link.true_channel import TrueChannel
from baseband.precoding.plan import TransmitPlan
from baseband.precoding.steering import reached_entries
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.backends import as_emulated
from baseband.scenario.parts import error_variances, policy_of, transmitter_knowledge
from baseband.scenario.schema import Scenario, is_adaptive, layout_of
from baseband.waveform.demodulator import demodulate_sounding
from baseband.waveform.description import FrameDescription
from baseband.waveform.estimation import Estimator
from baseband.waveform.header import NUMBER_BITS, Header
from baseband.waveform.layout import FrameLayout
from baseband.waveform.modulator import sounding_frame
from baseband.waveform.sync import Sync
from baseband.waveform.tracking import BrokenFrame
from hw.backend import Backend, KnowsTrueChannel, StatesConditions


@dataclass(frozen=True, eq=False)
class Exchange:
    """One frame as it was sent, and as it arrived at each user. A sounding has no description."""

    header: Header
    description: FrameDescription | None
    arrivals: list[Arrival]


class Sounding(NamedTuple):
    """One user's ``G_k`` over the noise deviation, ``[carriers, rx, tx]``, and its variance."""

    channel: Complex
    error: float


class Link:
    """A scenario running on an open backend, one data frame at a time.

    Args:
        observer: Called with every frame, soundings too, before it is scored.
        on_sounding: Called with what each user made of a sounding, or ``None`` if it missed it.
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
        transmitter: AdaptiveTransmitter | None = None,
        new_channel: bool = True,
        adapter: AdaptiveTransmitter | None = None,  # SHIM
    ) -> None:
        adapter = transmitter or adapter
        _check_backend(scenario, backend)
        self.scenario, self._conditions = as_emulated(scenario, backend)
        self.layout = layout_of(scenario)
        self.port = LinkPort(backend, self.layout, scenario.waveform.backoff_db)
        self.fading = backend.fading or soundings_differ(scenario)
        self.frames_sent = 0
        self.adapter = adapter or (AdaptiveTransmitter(scenario) if is_adaptive(scenario) else None)
        self._backend, self._new_channel = backend, new_channel
        self._observer, self._on_sounding = observer, on_sounding
        self._truth = None
        if isinstance(backend, KnowsTrueChannel):
            snr_db = self.scenario.channel.snr_db
            self._truth = TrueChannel(backend, self.layout, backend.sample_rate_hz, snr_db)
        self._perfect = self._truth if scenario.link.csi == "perfect" else None
        self._policy = policy_of(scenario)
        self._scorer = Scorer(scenario)
        self.sounded: set[int] = set()
        self._tag = run_tag(scenario)
        self._design: tuple[int, Complex, FrameDescription] | None = None
        self._unsounded: Counter[int] = Counter()
        self._latest: list[Sounding | None] = []
        # Until a user has been sounded, it has a faint made-up channel: its beam then points
        # nowhere in particular, but the others can still be formed.
        shape = (len(self.layout.data), backend.users, backend.rx_antennas, backend.tx_ports)
        phases = np.random.default_rng(0).random(shape[1:])
        self.channels = np.broadcast_to(1e-2 * np.exp(2j * np.pi * phases), shape).copy()

    def step(self, data: Sequence[Bits] | None = None) -> list[FrameScore]:
        """Send the next frame, and score it at every user.

        Args:
            data: What each stream carries, in place of the seed's bits. The frame then gets
                another tag, so that no decoder of a recording ever scores it against those.
        """
        beams, description = self.design()
        number = self.frames_sent % 2**NUMBER_BITS
        header = Header(sounding=False, number=number, tag=self._tag ^ (data is not None))
        data = data or known_payload(self.scenario.seed, description, number)
        exchange = self._carry(transmit(data, beams, description, header), header, description)
        self.frames_sent += 1
        # The receivers are told nothing of G_k F, unless the CSI is perfect.
        true = self._perfect.in_frame(exchange.arrivals, beams) if self._perfect else None
        scores = []
        for user, arrival in enumerate(exchange.arrivals):
            if arrival.sync is None:
                scores.append(lost_frame(number, arrival.status, description, user))
                continue
            known = None if true is None else true[user]
            samples = arrival.burst.samples
            scores += self._scorer.score(samples, arrival.sync, description, [user], known, data)
        for score in scores:
            # A frame that a buffer lost says nothing of the margin.
            if self.adapter and score.coded and score.status in ("found", "not found"):
                passed = score.coded.delivered
                counts = sum(map(len, passed)), sum(each.size for each in passed)
                self.adapter.acknowledge(score.user, score.coded.codewords, *counts)
        return scores

    def design(self) -> tuple[Complex, FrameDescription]:
        """The beams and the description of the next data frame. Sounds first when that is due."""
        block = self.frames_sent // self.scenario.waveform.sounding_interval
        if self._design is None or self._design[0] != block:
            self._sound(block)
            known, nulled = self._known_channels(block), None
            if self.adapter:
                plan = self._adapted(self.adapter, known[0])
            else:
                plan = feasible_plan(known, self._policy)
                nulled = ~reached_entries(known @ plan.beams[:, :, None], plan.beams)[0]
            # One antenna has nothing to steer, and its phases would only roughen the channel.
            beams = plan.beams[0] if plan.beams[0, 0].size > 1 else np.abs(plan.beams[0]) + 0j
            self._design = block, beams, FrameDescription.of_plan(plan, self.layout, nulled)
        return self._design[1:]

    def warnings(self) -> list[str]:
        effect = "beams were formed without its current channel"
        if self.adapter:
            effect = "it was not served after those"
        return (
            self._conditions
            + self.port.warnings()
            + (list(map(str, self._perfect.warnings())) if self._perfect else [])
            + (self.adapter.history.margins.warnings() if self.adapter else [])
            + [
                f"user {user + 1} missed {count} sounding(s), so {effect}; "
                + ("see the fault above" if self.port.faults(user) else "raise the SNR")
                for user, count in sorted(self._unsounded.items())
            ]
        )

    def _adapted(self, adapter: AdaptiveTransmitter, known: Complex) -> TransmitPlan:
        """The adaptive plan, which leaves out a user who missed the sounding."""
        errors = [sounding.error if sounding else 0.0 for sounding in self._latest]
        sounded = np.array([sounding is not None for sounding in self._latest])
        errors_in_all = errors + error_variances(self.scenario, known)
        return adapter.plan(known * sounded[:, None, None], errors_in_all)

    def _sound(self, block: int) -> None:
        if block or self._new_channel:
            self._backend.next_block()
        header = Header(sounding=True, number=block % 2**NUMBER_BITS, tag=self._tag)
        exchange = self._carry(sounding_frame(self.layout, header), header, None)
        soundings: list[Sounding | None]
        self._sounding = exchange.arrivals
        if self._perfect:
            channels = self._perfect.at_sounding(exchange.arrivals)
            soundings = [Sounding(true, 0.0) for true in channels.swapaxes(0, 1)]
        else:
            estimator = self._scorer.receiver.estimator
            soundings = [
                sounding_in(each.burst.samples, each.sync, self.layout, estimator)
                for each in exchange.arrivals
            ]
        for user, sounding in enumerate(soundings):
            if sounding is None:
                self._unsounded[user] += 1
            else:
                self.channels[:, user] = sounding.channel
                self.sounded.add(user)
        self._latest = soundings
        if self._on_sounding is not None:
            self._on_sounding(soundings)

    def _known_channels(self, block: int) -> Complex:
        """The sounded channels as a batch of one, with the error of ``link.csi_error_db``."""
        gain = None
        stated = isinstance(self._backend, StatesConditions)
        if self.scenario.link.csi_error_db is not None and stated and self._truth:
            sounded = squared(self.channels).mean(axis=(0, 2, 3))
            true = squared(self._truth.at_sounding(self._sounding)).mean(axis=(0, 2, 3))
            gain = sounded / (true + 1e-30) * 10 ** (self.scenario.channel.snr_db / 10)
        return transmitter_knowledge(
            self.scenario, self.channels[None], [self.scenario.seed, block], gain
        )

    def _carry(
        self, frame: Complex, header: Header, description: FrameDescription | None
    ) -> Exchange:
        exchange = Exchange(header, description, self.port.carry(frame, header))
        if self._observer is not None:
            self._observer(exchange)
        return exchange


def sounding_in(
    samples: Complex, sync: Sync | None, layout: FrameLayout, estimator: Estimator
) -> Sounding | None:
    """The sounding at ``sync``, unless it was not found or is broken."""
    with suppress(BrokenFrame):
        if sync is not None:
            demodulated = demodulate_sounding(samples, sync, layout, estimator)
            return Sounding(demodulated.channel, demodulated.noise_variance - 1)
    return None


def soundings_differ(scenario: Scenario) -> bool:
    """Whether blocks differ as in fading even on a channel that stands still.

    Each sounding gives each beam the phase of its user's receiver, so several beams add up in a
    new way each time. So do the transmitter's error of CSI, and an adaptive link's choices.
    """
    several = scenario.array.beams > 1 or is_adaptive(scenario)
    return several or scenario.link.csi_error_db is not None


def _check_backend(scenario: Scenario, backend: Backend) -> None:
    array = scenario.array
    for key, wanted, offered in (
        ("array.tx_antennas", array.tx_antennas, backend.tx_ports),
        ("array.users", array.users, backend.users),
        ("array.rx_antennas", array.rx_antennas, backend.rx_antennas),
        ("radio.sample_rate_hz", scenario.radio.sample_rate_hz, backend.sample_rate_hz),
    ):
        if not np.isclose(wanted, offered, rtol=1e-4, atol=0):
            raise InputError(
                f"{key} is {wanted:g}, and the backend has {offered:g}; make them agree"
            )
    check_csi(scenario, known=isinstance(backend, KnowsTrueChannel))
