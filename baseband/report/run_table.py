"""A waveform link's result as tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from baseband.link.results import FrameResult, UserResult
from baseband.records import UserBer
from baseband.report.descriptions import describe_link
from baseband.report.table import INTERVAL, Summary, TextTable, megabits, number, ratio
from baseband.scenario.schema import is_adaptive

if TYPE_CHECKING:
    from baseband.experiments.decode.recording import DecodeResult
    from baseband.experiments.results import Row
    from baseband.experiments.run_result import RunResult

LINK_COLUMNS = tuple(FrameResult.model_fields | UserResult.model_fields)
_FADING_NOTE = (
    "The first table is of the channels that this run drew. The long-run bounds allow for fades "
    "that it did not draw, and more frames narrow them."
)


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
    """What carried the samples, in one line. An emulated result always says that it is."""
    channel, name = result.scenario.channel, result.backend.get("name")
    if not result.backend.get("emulated"):
        return f"backend {name}"
    medium = f"{channel.model} channel at {channel.snr_db:g} dB"
    if name == "emulator":
        return f"emulated {medium}"
    if name not in ("pluto", "adrv9009"):
        return f"backend {name}, emulated"
    return f"one still draw of the {medium}, in the virtual lab through the {name} backend"


def link_tables(result: RunResult | DecodeResult) -> tuple[list[TextTable], list[str]]:
    """A link's tables and notes. An adaptive link has its schedule in place of a long-run BER."""
    users = result.users
    if is_adaptive(result.scenario):
        total_bps = sum(user.goodput_bps or 0 for user in users)
        tables = [*users_tables(users, long_run=False), _schedule_table(result)]
        return tables, [f"In all, {megabits(total_bps)} Mbit/s."]
    notes = [_FADING_NOTE] if result.fading and _long_run_table(users) else []
    return users_tables(users), notes


def users_tables(users: Sequence[UserResult], *, long_run: bool = True) -> list[TextTable]:
    """Each user's counts, and then the further tables that have something to show."""
    rows = [
        {
            "user": str(user.user),
            "bits": str(user.bits),
            "errors": str(user.errors),
            "BER": ratio(user.ber),
            INTERVAL: _interval(user, user.ber, drawn_interval(user)),
            "found": str(user.frames_found),
            "lost": str(user.frames_lost),
            "EVM dB": number(user.evm_db, ".1f"),
            "SNR dB": number(user.snr_db, ".1f"),
            "CFO Hz": number(user.cfo_hz, "+.0f"),
        }
        for user in users
    ]
    tables = [
        TextTable.of_rows(rows),
        _coded_table(users),
        _long_run_table(users) if long_run else None,
        _medium_table(users),
    ]
    return [table for table in tables if table and table.rows]


def drawn_interval(user: UserBer) -> tuple[float | None, float | None]:
    """The BER's interval on the channels that were drawn. Old results have only one interval."""
    if user.ber_met_high is None:
        return user.ber_low, user.ber_high
    return user.ber_met_low, user.ber_met_high


def _interval(user: UserResult, rate: float | None, ends: tuple[float | None, float | None]) -> str:
    if rate is None:
        return "not served" if user.frames_unserved and not user.frames_lost else "-"
    low, high = map(ratio, ends)
    return f"{low}–{high}" if rate else f"< {high}"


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


def _long_run_table(users: Sequence[UserResult]) -> TextTable | None:
    """The BER over all channels and all frames, if that differs from what was counted."""
    lost = any(user.ber_with_lost not in (user.ber, None) for user in users)
    if not lost and all(drawn_interval(user) == (user.ber_low, user.ber_high) for user in users):
        return None
    rows = []
    for user in users:
        row = {"user": str(user.user)}
        if lost:
            row["BER with lost frames at 1/2"] = ratio(user.ber_with_lost)
        bounds = _interval(user, user.ber, (user.ber_low, user.ber_high))
        rows.append(row | {"long-run mean BER, 95% bounds": bounds})
    return TextTable.of_rows(rows)


def _medium_table(users: Sequence[UserResult]) -> TextTable | None:
    """The leakage between beams, and interference, where there is any to show."""
    rows = [{"user": str(user.user)} for user in users]
    for header, name, form in (
        ("leakage dB", "leakage_db", ".1f"),
        ("air time with interference", "interference_time", ".1%"),
        ("band with interference", "interference_band", ".1%"),
    ):
        if any(getattr(user, name) for user in users):
            for row, user in zip(rows, users, strict=True):
                row[header] = number(getattr(user, name), form)
    table = TextTable.of_rows(rows)
    return table if len(table.headers) > 1 else None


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
    return TextTable.of_rows(rows, optional=["margin dB"], left=2)
