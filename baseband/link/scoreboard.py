"""From the scores of frames to each user's totals, for the live link and the decoder alike."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from baseband.analysis.intervals import BlockCounts
from baseband.link.diagnostics import Diagnostics, UserDiagnostics
from baseband.link.figures import air_time_s, bler_interval, user_ber
from baseband.link.frame_detail import DetailSource
from baseband.link.leakage import Leak
from baseband.link.results import UserResult
from baseband.link.scoring import FrameScore, decibels
from baseband.notices import Notice, notice
from baseband.scenario.checks import serving_remedy
from baseband.scenario.parts import receiver_of
from baseband.scenario.schema import Scenario, is_adaptive

_PENDING_SOUNDINGS = 32
_LOSSES = {
    "not found": "not found (too weak, or too far off frequency)",
    "stale": "never replaced a stale buffer",
    "overflow": "hit by an overflow",
    "broken": "broken by dropped samples or a sudden change of channel",
    "missing": "missing from the file, which is cut short",
}
_LOST = "user {user} lost frames, which its BER leaves out: of {frames}, {causes}"
_UNSERVED = (
    "user {user} was not served in {unserved} of {frames} frames: the power policy gave it "
    "nothing{remedy}"
)
_INTERFERENCE = (
    "user {user} had interference {where}; its BER includes that, and its SNR does not. Unless a "
    "converter clipped, use cables or another radio.carrier_hz"
)
_LEAKAGE = (
    "user {user}'s leakage from the other beams is {leakage_db:.0f} dB, where the sounding's noise "
    "explains at most {explained_db:.0f} dB, so they are not nulled; either the channel changes "
    "after a sounding (let nothing move, or lower waveform.sounding_interval), or the TX ports "
    "change phase between buffers (run `pdma doctor --transmit`), or soundings were missed"
)


@dataclass
class _BySounding:
    """Errors by sounding. Recent soundings wait in lists, since ``BlockCounts.add`` is slow."""

    done: BlockCounts = field(default_factory=BlockCounts)
    number: int = -1
    errors: list[int] = field(default_factory=list)
    sent: list[int] = field(default_factory=list)

    def add(self, number: int, interval: int, errors: int, sent: int) -> None:
        # A number that does not rise is a repeat of a waveform that is played in a loop.
        if number <= self.number or number // interval != self.number // interval:
            if len(self.sent) == _PENDING_SOUNDINGS:
                self.done = self.counts()
                self.errors, self.sent = [], []
            self.errors.append(0)
            self.sent.append(0)
        self.number = number
        self.errors[-1] += errors
        self.sent[-1] += sent

    def counts(self) -> BlockCounts:
        counts = replace(self.done)
        counts.add(self.errors, self.sent)
        return counts


@dataclass
class _Totals:
    """One user's sums."""

    statuses: Counter[str] = field(default_factory=Counter)
    bits: _BySounding = field(default_factory=_BySounding)
    unseen: _BySounding = field(default_factory=_BySounding)
    codewords: _BySounding = field(default_factory=_BySounding)
    found_codewords: int = 0
    raw_bits: int = 0
    raw_errors: int = 0
    good_bits: int = 0
    error_power: float = 0.0
    snr: float = 0.0
    cfo_hz: float = 0.0
    clock_ppm: float = 0.0
    leak: Leak | None = None
    interference_time: float = 0.0
    interference_band: float = 0.0


class Scoreboard:
    """Each user's totals, from scores in the order in which that user's frames were sent.

    Intervals are taken over soundings, because the frames of one share their beams.

    Args:
        fading: As for ``Link``.
    """

    def __init__(self, scenario: Scenario, *, fading: bool) -> None:
        self._scenario = scenario
        self._fading = fading
        self._totals = [_Totals() for _ in range(scenario.array.users)]
        self._diagnostics = Diagnostics(receiver_of(scenario), scenario.radio.sample_rate_hz)

    def add(self, score: FrameScore, again: DetailSource | None = None) -> None:
        """Count a score. If it has no ``detail``, that can come from ``again`` when needed."""
        totals = self._totals[score.user]
        coded = score.coded
        interval = self._scenario.waveform.sounding_interval
        totals.statuses[score.status] += 1
        if coded is not None:
            totals.codewords.add(score.number, interval, coded.errors, coded.codewords)
            if score.status == "found":
                totals.found_codewords += coded.codewords
            totals.raw_bits += coded.raw_bits
            totals.raw_errors += coded.raw_errors
            totals.good_bits += coded.good_bits
        if score.unseen_bits:
            totals.unseen.add(score.number, interval, score.unseen_bits // 2, score.unseen_bits)
        if score.status != "found":
            return
        totals.bits.add(score.number, interval, score.errors, score.bits)
        totals.error_power += score.error_power
        totals.snr += score.snr
        totals.cfo_hz += score.cfo_hz
        totals.clock_ppm += score.clock_ppm
        if score.leak:
            totals.leak = totals.leak + score.leak if totals.leak else score.leak
        totals.interference_time += score.interference_time
        totals.interference_band += score.interference_band
        source = score.detail or again
        if score.summary and source:
            detected = score.bits if coded is None else coded.raw_bits
            self._diagnostics.add(score.user, score.number, detected, score.summary, source)

    def counts(self, user: int) -> BlockCounts:
        """One user's bits and errors so far, by sounding."""
        return self._totals[user].bits.counts()

    def unseen(self, user: int) -> BlockCounts:
        """As ``counts``, for the frames that were not found, at a BER of one half."""
        return self._totals[user].unseen.counts()

    def codeword_counts(self, user: int) -> BlockCounts:
        """As ``counts``, with codewords in place of bits. See ``bler_interval``."""
        return self._totals[user].codewords.counts()

    def users(self) -> list[UserResult]:
        return [self._user(user) for user in range(len(self._totals))]

    def diagnostics(self) -> list[UserDiagnostics]:
        return self._diagnostics.users()

    def warnings(self) -> list[Notice]:
        """The frames that the BER leaves out, followed by ``medium_warnings``."""
        warnings = []
        for user, totals in enumerate(self._totals, start=1):
            statuses = totals.statuses
            values = {"user": user, "frames": statuses.total()}
            lost = [f"{statuses[key]} {text}" for key, text in _LOSSES.items() if statuses[key]]
            if lost:
                warnings.append(notice("frames-lost", _LOST, **values, causes=", ".join(lost)))
            unserved = statuses["not served"]
            if unserved and not is_adaptive(self._scenario):  # a scheduler skips users by design
                remedy = serving_remedy(self._scenario)
                warnings.append(
                    notice("frames-unserved", _UNSERVED, **values, unserved=unserved, remedy=remedy)
                )
        return warnings + self.medium_warnings()

    def medium_warnings(self, least: float = 0.005) -> list[Notice]:
        """Leakage between beams, and interference on a share ``least`` of the time or the band."""
        warnings = []
        for user, totals in enumerate(self._totals, start=1):
            found = max(totals.statuses["found"], 1)
            time, band = totals.interference_time / found, totals.interference_band / found
            places = []
            if time >= least:
                places.append(f"in bursts on {time:.1%} of its air time")
            if band >= least:
                places.append(f"steadily on {band:.1%} of its subcarriers")
            if places:
                where = " and ".join(places)
                warnings.append(notice("interference", _INTERFERENCE, user=user, where=where))
            leak = totals.leak
            if leak and leak.unexplained and self._scenario.link.csi_error_db is None:
                levels = {
                    "leakage_db": decibels(leak.ratio),
                    "explained_db": decibels(leak.explained_ratio),
                }
                warnings.append(notice("beam-leakage", _LEAKAGE, user=user, **levels))
        return warnings

    def _user(self, user: int) -> UserResult:
        totals = self._totals[user]
        found = totals.statuses["found"]
        counts, unseen = self.counts(user), self.unseen(user)
        ber = user_ber(counts, unseen, self._fading, self._scenario, user, totals.found_codewords)
        return UserResult(
            **dict(ber),
            frames_found=found,
            frames_lost=sum(totals.statuses[cause] for cause in _LOSSES),
            frames_unserved=totals.statuses["not served"],
            evm_db=decibels(totals.error_power / found) if found else None,
            snr_db=decibels(totals.snr / found) if found else None,
            cfo_hz=round(totals.cfo_hz / found, 1) if found else None,
            clock_ppm=round(totals.clock_ppm / found, 2) if found else None,
            leakage_db=decibels(totals.leak.ratio) if totals.leak else None,
            interference_time=round(totals.interference_time / found, 4) if found else None,
            interference_band=round(totals.interference_band / found, 4) if found else None,
            **self._coded_figures(user),
        )

    def _coded_figures(self, user: int) -> dict[str, Any]:
        if self._scenario.link.code == "none":
            return {}
        totals = self._totals[user]
        counts = self.codeword_counts(user)
        low, high = bler_interval(counts, self._fading)
        frames = totals.statuses.total() - totals.statuses["missing"]
        seconds = frames * air_time_s(self._scenario)
        return {
            "raw_ber": totals.raw_errors / totals.raw_bits if totals.raw_bits else None,
            "codewords": counts.bits,
            "codeword_errors": counts.errors,
            "bler": counts.ber,
            "bler_low": low,
            "bler_high": high,
            "goodput_bps": round(totals.good_bits / seconds, 1) if frames else None,
        }
