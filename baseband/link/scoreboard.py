"""From the scores of frames to each user's totals, for the live link and the decoder alike."""

from collections import Counter
from dataclasses import replace
from functools import partial

from baseband.analysis.intervals import BlockCounts, bler_interval
from baseband.link.diagnostics import DetailSource, Diagnostics, UserDiagnostics
from baseband.link.figures import air_time_s, user_ber
from baseband.link.leakage import Leak, leak_warning
from baseband.link.results import UserResult
from baseband.link.scoring import FrameScore, decibels
from baseband.notices import Notice, notice
from baseband.scenario.checks import serving_remedy
from baseband.scenario.parts import receiver_of
from baseband.scenario.schema import Scenario, is_adaptive
from baseband.waveform.layout import FrameLayout

_WAITING_BLOCKS = 32
# A warning is given where motion is more than this share of the noise.
_MOTION_SHARE = 0.3
_COUNTS = ("codewords", "raw_bits", "raw_errors", "good_bits")
_FIGURES = (
    "error_power", "snr", "cfo_hz", "clock_ppm", "interference_time", "interference_band",
    "motion_share",
)  # fmt: skip
_LOSSES = {
    "not found": "not found (too weak, or too far off frequency)",
    "stale": "stale (the radio gave an old buffer)",
    "overflow": "hit by an overflow",
    "broken": "broken by dropped samples or a sudden change of channel",
    "missing": "missing from the file, which is cut short",
}
_LOST = "user {user} lost frames, and its BER leaves them out. Of {frames} frames: {causes}"
_UNSERVED = (
    "user {user} was not served in {unserved} of {frames} frames: the power policy gave it "
    "no power{remedy}"
)
_INTERFERENCE = (
    "user {user} had interference {where}; its BER includes the interference, and its SNR does "
    "not. Check that no converter clipped, then use cables or another radio.carrier_hz"
)
_MOTION = (
    "user {user}'s channel changes within a frame, which adds {loss_db:.1f} dB to its noise; "
    "{remedy}"
)
_REPEAT_PILOTS = "set waveform.pilot_interval, for example to 8"


class _BySounding:
    """Errors counted in blocks. A block is the frames that follow one sounding."""

    def __init__(self, interval: int) -> None:
        self._interval = interval
        self._earlier = BlockCounts()
        self._number = 0
        # ``BlockCounts.add`` is slow, so recent blocks are collected and added together.
        self._errors, self._sent = [0], [0]

    def add(self, number: int, errors: int, sent: int) -> None:
        if not sent:
            return
        # The number starts again from 0 in each recording of a batch.
        restarted = number <= self._number
        if restarted or number // self._interval != self._number // self._interval:
            if len(self._sent) == _WAITING_BLOCKS:
                self._earlier, self._errors, self._sent = self.counts(), [], []
            self._errors.append(0)
            self._sent.append(0)
        self._number = number
        self._errors[-1] += errors
        self._sent[-1] += sent

    def counts(self) -> BlockCounts:
        counts = replace(self._earlier)
        counts.add(self._errors, self._sent)
        return counts


class _Totals:
    """One user's totals. ``sums`` holds the ``_COUNTS`` and ``_FIGURES`` of the frames found."""

    def __init__(self, user: int, interval: int) -> None:
        self.statuses: Counter[str] = Counter()
        self.sums: Counter[str] = Counter()
        self.bits, self.unseen, self.codewords = (_BySounding(interval) for _ in range(3))
        self.leak: Leak | None = None
        self.diagnostics = Diagnostics(user)

    def mean(self, figure: str) -> float:
        return self.sums[figure] / max(self.statuses["found"], 1)


class Scoreboard:
    """Each user's totals. A user's scores must be added in the order in which they were sent.

    The frames after one sounding share their beams, so the intervals count them as one block.
    ``fading`` says whether the channel is new at each sounding.
    """

    def __init__(self, scenario: Scenario, *, fading: bool, layout: FrameLayout) -> None:
        self._scenario = scenario
        self._fading = fading
        self._frame_s = air_time_s(scenario, layout)
        self._frame_symbols = layout.ofdm_symbols(sounding=False)
        self._receiver = receiver_of(scenario)
        interval = scenario.waveform.sounding_interval
        self._totals = [_Totals(user, interval) for user in range(scenario.array.users)]

    def add(self, score: FrameScore, again: DetailSource | None = None) -> None:
        """Count a score. If it has no ``detail``, calling ``again`` must give that detail."""
        totals = self._totals[score.user]
        totals.statuses[score.status] += 1
        totals.bits.add(score.number, score.errors, score.bits)
        totals.unseen.add(score.number, score.unseen_bits // 2, score.unseen_bits)
        totals.codewords.add(score.number, score.codeword_errors, score.codewords)
        if score.status == "found":
            for name in _COUNTS + _FIGURES:
                totals.sums[name] += getattr(score, name)
        if score.leak:
            totals.leak = totals.leak + score.leak if totals.leak else score.leak
        if score.detail:  # A backend may use its buffer again, so the samples are copied.
            again = partial(replace, score.detail, samples=score.detail.samples.copy())
        if score.summary and again:
            totals.diagnostics.add(score, score.summary, again)

    def unseen(self, user: int) -> BlockCounts:
        """The bits of the frames that were not found, by sounding, at a BER of one half."""
        return self._totals[user].unseen.counts()

    def users(self) -> list[UserResult]:
        return [self._user(user) for user in range(len(self._totals))]

    def diagnostics(self) -> list[UserDiagnostics]:
        """The diagnostics of each user who found a frame."""
        rate_hz = self._scenario.radio.sample_rate_hz
        views = [totals.diagnostics for totals in self._totals]
        return [view.result(self._receiver, rate_hz) for view in views if view.frames]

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

    def medium_warnings(self, *, least: float = 0.005) -> list[Notice]:
        """Leakage, motion, and interference on at least this share of the time or the band."""
        scenario, interval = self._scenario, self._scenario.waveform.pilot_interval
        warnings = []
        for user, totals in enumerate(self._totals, start=1):
            time, band = totals.mean("interference_time"), totals.mean("interference_band")
            places = []
            symbols_hit = round(totals.sums["interference_time"] * self._frame_symbols)
            if time >= least and symbols_hit > 1:  # noise alone can raise one symbol
                places.append(f"in bursts on {time:.1%} of its air time")
            if band >= least:
                places.append(f"steadily on {band:.1%} of its subcarriers")
            if places:
                where = " and ".join(places)
                warnings.append(notice("interference", _INTERFERENCE, user=user, where=where))
            leak = totals.leak
            if leak and leak.unexplained and scenario.link.csi_error_db is None:
                warnings.append(leak_warning(user, leak))
        if scenario.link.csi == "perfect" or interval == 1:
            return warnings
        remedy = "lower waveform.pilot_interval" if interval else _REPEAT_PILOTS
        for user, totals in enumerate(self._totals, start=1):
            if totals.mean("motion_share") > _MOTION_SHARE:
                loss_db = -decibels(1 - totals.mean("motion_share"))
                warnings.append(
                    notice("channel-moves", _MOTION, user=user, loss_db=loss_db, remedy=remedy)
                )
        return warnings

    def _user(self, user: int) -> UserResult:
        totals, scenario = self._totals[user], self._scenario
        statuses, sums = totals.statuses, totals.sums
        counts, unseen = totals.bits.counts(), totals.unseen.counts()
        means: dict[str, float | None] = {
            "evm_db": decibels(totals.mean("error_power")),
            "snr_db": decibels(totals.mean("snr")),
            "cfo_hz": round(totals.mean("cfo_hz"), 1),
            "clock_ppm": round(totals.mean("clock_ppm"), 2),
            "interference_time": round(totals.mean("interference_time"), 4),
            "interference_band": round(totals.mean("interference_band"), 4),
        }
        if not statuses["found"]:
            means = dict.fromkeys(means)
        ber = user_ber(counts, unseen, self._fading, scenario, user, sums["codewords"])
        result = UserResult(
            **dict(ber),
            **means,
            frames_found=statuses["found"],
            frames_lost=sum(statuses[cause] for cause in _LOSSES),
            frames_unserved=statuses["not served"],
            leakage_db=decibels(totals.leak.ratio) if totals.leak else None,
        )
        if scenario.link.code != "none":
            coded = totals.codewords.counts()
            seconds = (statuses.total() - statuses["missing"]) * self._frame_s
            result.raw_ber = sums["raw_errors"] / sums["raw_bits"] if sums["raw_bits"] else None
            result.codewords, result.codeword_errors = coded.bits, coded.errors
            result.bler = coded.ber
            result.bler_low, result.bler_high = bler_interval(coded, self._fading)
            result.goodput_bps = round(sums["good_bits"] / seconds, 1) if seconds else None
        return result
