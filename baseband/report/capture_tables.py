"""Decoded recordings and exports, as tables and CSV."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from baseband.experiments.decode.batch import DecodeBatch
from baseband.experiments.decode.recording import DecodeResult
from baseband.experiments.export import ExportResult
from baseband.experiments.results import Row
from baseband.link.results import FrameResult
from baseband.report.csv_text import csv_text
from baseband.report.labels import shorten_plugins
from baseband.report.run_table import (
    LINK_COLUMNS,
    describe_backend,
    describe_link,
    print_users,
    rows_and_totals,
)
from baseband.report.table import Table
from baseband.report.terminal import console, number, print_line

_FRAME_HEADERS = ("frame", "user", "status", "bits", "errors", "BER", "EVM dB", "SNR dB", "CFO Hz")


def print_decoded(batch: DecodeBatch, *, each_frame: bool) -> None:
    """A table for each recording in which frames were found, and one of their totals."""
    shown = [result for result in batch.results if any(u.frames_found for u in result.users)]
    for index, result in enumerate(shown):
        if index:
            print_line("")
        print_line(f"{result.path}: {shorten_plugins(describe_origin(result), shown)}")
        print_line(shorten_plugins(describe_link(result.scenario), shown))
        if each_frame:
            console().print(Table(_FRAME_HEADERS, list(_frame_rows(result.frames)), keys=2))
            print_line("")
        print_users(result.users)
    if len(shown) > 1 and batch.users:
        print_line(f"\ntotal of {len(batch.results)} recordings")
        print_users(batch.users)


def describe_origin(result: DecodeResult) -> str:
    """Where the samples came from, in a few words. Emulated ones always say that they are."""
    return {"unknown": "recorded by another program", "export": "an exported waveform"}.get(
        str(result.backend.get("name")), f"recorded from {describe_backend(result)}"
    )


def _frame_rows(frames: Sequence[FrameResult]) -> Iterator[list[str]]:
    for frame in frames:
        found = frame.status == "found"
        yield [
            str(frame.frame),
            str(frame.user),
            frame.status,
            number(frame.bits if found else None, "d"),
            number(frame.errors if found else None, "d"),
            number(frame.ber, ".1e" if frame.errors else ".0f"),
            number(frame.evm_db, ".1f"),
            number(frame.snr_db, ".1f"),
            number(frame.cfo_hz, "+.0f"),
        ]


def decoded_csv(batch: DecodeBatch) -> str:
    """A row for each frame and user, then for each user's total, and for each bad file."""
    return csv_text(_rows(batch), ["path", *LINK_COLUMNS])


def _rows(batch: DecodeBatch) -> Iterator[Row]:
    for result in batch.results:
        yield from ({"path": result.path} | row for row in rows_and_totals(result))
    for failure in batch.failures:
        yield {"path": failure.path, "status": "failed"}
    if len(batch.results) > 1:
        for user in batch.users:
            yield {"status": "batch total", **dict(user)}


def describe_export(result: ExportResult) -> list[str]:
    """What was written, in two lines."""
    scenario = result.scenario
    return [
        describe_link(scenario),
        f"{scenario.link.frames} frame(s), {result.samples} samples a port: play them in a loop "
        f"at {scenario.radio.sample_rate_hz / 1e6:g} MS/s",
    ]


def export_table(result: ExportResult) -> Table:
    meta, data, ci16, mat, *ports = result.files
    rows = [
        [meta, "the description; keep it with your recordings"],
        [data, "SigMF, cf32, one channel for each port"],
        [ci16, "iio_writedev: int16, ports interleaved"],
        [mat, "MATLAB: tx, one column for each port, and fs"],
        [ports[0], "GNU Radio: complex float, one such file for each port"],
    ]
    return Table(("file", "for"), rows, left=2)


def print_export(result: ExportResult) -> None:
    """What was written, and what to do with it."""
    for line in describe_export(result):
        print_line(shorten_plugins(line, [result]))
    console().print(export_table(result))
    folder = Path(result.files[0]).parent
    print_line(f"Then: pdma decode RECORDING --description {folder}", to_copy=True)
