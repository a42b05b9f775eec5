"""A waveform link's result as tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from baseband.link.results import FrameResult, UserResult
from baseband.records import UserBer
from baseband.report.descriptions import describe_link, describe_medium
from baseband.report.intervals import TOO_WIDE, rate_interval, too_few_notes
from baseband.report.table import INTERVAL, Summary, TextTable, megabits, number, ratio
from baseband.scenario.schema import is_adaptive

if TYPE_CHECKING:
    from baseband.experiments.decode.recording import DecodeResult
    from baseband.experiments.results import Row
    from baseband.experiments.run_result import RunResult

LINK_COLUMNS = tuple(FrameResult.model_fields | UserResult.model_fields)
_LONG_RUN = "long-run BER, 95% interval"
# With no errors, a BER's bound can be about 1 / soundings or 1 / codewords. Above this limit, it
# only looks like a fault.
_USEFUL_BOUND = 1e-2


def rows_and_totals(result: RunResult | DecodeResult) -> list[Row]:
    """The rows of a CSV: each frame and user, and then each user's total."""
    return result.rows() + [{"status": "total", **dict(user)} for user in result.users]


def run_summary(result: RunResult) -> Summary:
    sent = result.transmission
    load = f"DAC back-off {number(sent.backoff_db, '.1f')} dB, {sent.clipped:.2%} clipped"
    lines = [describe_link(result.scenario), f"{describe_backend(result)}; {load}"]
    if result.sounding_age_s is not None:
        age_ms = 1e3 * result.sounding_age_s
        lines.append(f"sounding age {age_ms:.1f} ms: the mean time from a sounding to its frames")
    tables, notes = link_tables(result)
    files = [
        {
            "user": str(file.user),
            "received as": file.path or "not delivered",
            "bytes": str(file.size_bytes),
            "codewords resent": str(file.blocks_resent),
        }
        for file in result.files or ()
    ]
    if files:
        tables.append(TextTable.of_rows(files, left=2))
    return Summary("Link run", lines, tables, notes)


def describe_backend(result: RunResult | DecodeResult) -> str:
    """The backend and the channel of a run or a recording."""
    channel = result.scenario.channel
    return describe_medium(result.backend, f"{channel.model} channel at {channel.snr_db:g} dB")


def link_tables(result: RunResult | DecodeResult) -> tuple[list[TextTable], list[str]]:
    """A link's tables and notes. An adaptive link has its schedule in place of a long-run BER."""
    if not is_adaptive(result.scenario):
        return users_tables(result.users)
    tables, notes = users_tables(result.users, long_run=False)
    return [*tables, _schedule_table(result)], notes


def users_tables(
    users: Sequence[UserResult], *, long_run: bool = True
) -> tuple[list[TextTable], list[str]]:
    """Each user's counts, any further tables that have something to show, and their notes."""
    fading = any(
        rate_interval(user.ber, *drawn_interval(user))
        != rate_interval(user.ber, user.ber_low, user.ber_high)
        for user in users
    )
    tables = [_counts_table(users), _coded_table(users)]
    if long_run:
        tables.append(_long_run_table(users, fading))
    tables = [table for table in tables if len(table.headers) > 1]
    notes = too_few_notes(tables)
    if not fading:
        return tables, notes
    if _LONG_RUN in tables[-1].headers:
        notes.append("The long-run BER is the mean over all channels.")
    elif long_run and not notes:
        notes.append("There are too few frames for the mean BER over all channels: use `pdma ber`.")
    return tables, ["Each BER and its interval hold only for the channels of this run.", *notes]


def _counts_table(users: Sequence[UserResult]) -> TextTable:
    rows = [
        {
            "user": str(user.user),
            "bits": str(user.bits),
            "errors": str(user.errors),
            "BER": ratio(user.ber),
            INTERVAL: _ber_interval(user, *drawn_interval(user)),
            "found": str(user.frames_found),
            "lost": str(user.frames_lost),
            "EVM dB": number(user.evm_db, ".1f"),
            "SNR dB": number(user.snr_db, ".1f"),
            "CFO Hz": number(user.cfo_hz, "+z.0f"),
            "leakage dB": number(user.leakage_db, ".1f"),
            "interfered time": number(user.interference_time or None, ".1%"),
            "interfered band": number(user.interference_band or None, ".1%"),
        }
        for user in users
    ]
    return TextTable.of_rows(rows, ["leakage dB", "interfered time", "interfered band"])


def drawn_interval(user: UserBer) -> tuple[float | None, float | None]:
    """The BER's interval on the channels that were drawn. Old results have only one interval."""
    if user.ber_met_high is None:
        return user.ber_low, user.ber_high
    return user.ber_met_low, user.ber_met_high


def _interval(user: UserResult, rate: float | None, ends: tuple[float | None, float | None]) -> str:
    if rate is None:
        return "not served" if user.frames_unserved and not user.frames_lost else "-"
    return rate_interval(rate, *ends)


def _ber_interval(user: UserResult, low: float | None, high: float | None) -> str:
    if user.ber == 0 and high is not None and high > _USEFUL_BOUND:
        return TOO_WIDE
    return _interval(user, user.ber, (low, high))


def _coded_table(users: Sequence[UserResult]) -> TextTable:
    rows = [
        {
            "user": str(user.user),
            "raw BER": ratio(user.raw_ber),
            "codewords": str(user.codewords),
            "failed": str(user.codeword_errors),
            "BLER": ratio(user.bler),
            INTERVAL: _interval(user, user.bler, (user.bler_low, user.bler_high)),
            "goodput Mbit/s": megabits(user.goodput_bps, ".3f"),
        }
        for user in users
        if user.codewords is not None
    ]
    return TextTable.of_rows(rows)


def _long_run_table(users: Sequence[UserResult], fading: bool) -> TextTable:
    """The BER over all frames and over all channels, where these add to what was counted."""
    columns = {}
    if any(user.ber_with_lost not in (user.ber, None) for user in users):
        columns["BER with lost frames at 1/2"] = [ratio(user.ber_with_lost) for user in users]
    intervals = [_ber_interval(user, user.ber_low, user.ber_high) for user in users]
    if fading and set(intervals) - {TOO_WIDE, "-", "not served"}:
        columns[_LONG_RUN] = intervals
    numbers = [str(user.user) for user in users]
    return TextTable(["user", *columns], list(zip(numbers, *columns.values(), strict=True)))


def _schedule_table(result: RunResult | DecodeResult) -> TextTable:
    """What an adaptive link sent to each user."""
    margins_db = getattr(result, "margins_db", None)
    rows = []
    for user in result.users:
        sent = user.frames_found + user.frames_lost
        own = [frame.mcs for frame in result.frames if frame.user == user.user and frame.mcs]
        rows.append(
            {
                "user": str(user.user),
                "latest modulation and rate": own[-1] if own else "-",
                "served": f"{sent / max(sent + user.frames_unserved, 1):.0%}",
                "margin dB": f"{margins_db[user.user - 1]:.1f}" if margins_db else "-",
            }
        )
    total_bps = sum(user.goodput_bps or 0 for user in result.users)
    title = f"Link adaptation. The sum goodput is {megabits(total_bps)} Mbit/s."
    return TextTable.of_rows(rows, optional=["margin dB"], left=2, title=title)
