"""Decoded recordings and exports, as tables and CSV."""

from __future__ import annotations

from typing import TYPE_CHECKING

from baseband.link.results import FrameResult
from baseband.report.csv_text import csv_text
from baseband.report.descriptions import counted, describe_link
from baseband.report.run_table import (
    LINK_COLUMNS,
    describe_backend,
    link_tables,
    rows_and_totals,
    users_tables,
)
from baseband.report.table import Summary, TextTable, number, ratio

if TYPE_CHECKING:
    from baseband.experiments.decode.batch import DecodeBatch
    from baseband.experiments.decode.recording import DecodeResult
    from baseband.experiments.export import ExportResult


def decode_summary(result: DecodeResult) -> Summary:
    lines = [_origin(result), describe_link(result.scenario)]
    return Summary(result.path, lines, *link_tables(result))


def batch_summary(batch: DecodeBatch) -> Summary:
    """The totals of a batch, with the recordings that failed as warnings."""
    origins = list(dict.fromkeys(map(_origin, batch.results)))
    failures = [
        f"{each.path}: {each.message.removeprefix(f'{each.path}: ')}" for each in batch.failures
    ]
    title = f"Total of {counted(len(batch.results), 'recording')}"
    return Summary(title, origins, *users_tables(batch.users), warnings=failures)


def _origin(result: DecodeResult) -> str:
    """Where the samples came from, in a few words. Emulated ones always say that they are."""
    match result.backend.get("name"):
        case "unknown":
            return "recorded by another program"
        case "export":
            return "an exported waveform"
    return f"recorded from {describe_backend(result)}"


def frames_table(result: DecodeResult) -> TextTable:
    """A row for each frame and user."""
    return TextTable.of_rows(map(_frame_row, result.frames), keys=2)


def _frame_row(frame: FrameResult) -> dict[str, str]:
    found = frame.status == "found"
    return {
        "frame": str(frame.frame),
        "user": str(frame.user),
        "status": frame.status,
        "bits": str(frame.bits) if found else "-",
        "errors": str(frame.errors) if found else "-",
        "BER": ratio(frame.ber),
        "EVM dB": number(frame.evm_db, ".1f"),
        "SNR dB": number(frame.snr_db, ".1f"),
        "CFO Hz": number(frame.cfo_hz, "+.0f"),
    }


def decoded_csv(batch: DecodeBatch) -> str:
    """A row for each frame and user, then for each user's total, and for each bad file."""
    rows = [{"path": each.path} | row for each in batch.results for row in rows_and_totals(each)]
    rows += [{"path": failure.path, "status": "failed"} for failure in batch.failures]
    if len(batch.results) > 1:
        rows += [{"status": "batch total", **dict(user)} for user in batch.users]
    return csv_text(rows, ["path", *LINK_COLUMNS])


def export_summary(result: ExportResult) -> Summary:
    """What was written, and what each file is for."""
    scenario = result.scenario
    lines = [
        describe_link(scenario),
        f"{counted(scenario.link.frames, 'frame')}, {result.samples} samples for each port: play "
        f"them in a loop at {scenario.radio.sample_rate_hz / 1e6:g} MS/s",
    ]
    meta, data, ci16, mat, *ports = result.files
    rows = [
        [meta, "the description; keep it with your recordings"],
        [data, "SigMF, cf32, one channel for each port"],
        [ci16, "iio_writedev: int16, ports interleaved"],
        [mat, "MATLAB: tx, one column for each port, and fs"],
        [ports[0], "GNU Radio: complex float, one such file for each port"],
    ]
    return Summary("Exported waveform", lines, [TextTable(("file", "use"), rows, left=2)])
