"""``pdma decode``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from baseband.cli import options
from baseband.report.terminal import print_error, print_warnings, print_written, progress_callback


def decode(
    paths: Annotated[
        list[Path],
        Argument(
            metavar="PATH...",
            readable=False,
            help="A folder, either file of a SigMF pair, an archive, or a file of samples.",
        ),
    ],
    description: Annotated[
        Path | None,
        Option(metavar="DIR", help="For another program's recording: the export that was played."),
    ] = None,
    overrides: options.SetOption = None,
    users: Annotated[
        list[int] | None,
        Option("--user", metavar="N", help="A user to score, in channel order. Repeatable."),
    ] = None,
    sample_rate: Annotated[
        str | None, Option(metavar="HZ", help="The recording's rate, as in 4e6 or '4 MS/s'.")
    ] = None,
    offset: Annotated[
        str | None,
        Option(metavar="HZ", help="The signal's offset from the centre, if it is not found."),
    ] = None,
    datatype: Annotated[
        str | None, Option(help="The sample type of a raw file: cf32, ci16, ci8, cu8, ...")
    ] = None,
    channels: Annotated[
        int | None, Option(help="How many channels a file interleaves, if it does not say.")
    ] = None,
    join: Annotated[bool, Option("--join", help="Read the files as one recording.")] = False,
    variable: Annotated[
        str | None, Option(help="The array to read from a file, or two arrays as in i,q.")
    ] = None,
    skip_checksum: Annotated[
        bool, Option("--skip-checksum", help="Decode even if the checksum does not match.")
    ] = False,
    each_frame: Annotated[
        bool, Option("--each-frame", help="Show a row for each frame in the table.")
    ] = False,
    as_json: options.JsonOption = False,
    as_csv: options.CsvOption = False,
    save_channel: options.SaveChannelOption = None,
    overwrite: options.OverwriteOption = False,
    report: options.ReportOption = None,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
) -> None:
    """Measure the BER of recordings from pdma or from another program."""
    from baseband.experiments.decode.batch import decode_batch
    from baseband.experiments.decode.request import decode_request, read_options
    from baseband.experiments.saved_channel import ChannelSaver
    from baseband.report.capture_tables import decoded_csv
    from baseband.report.summary import print_decoded

    options.one_output(as_json, as_csv)
    reading = read_options(datatype, channels, variable, skip_checksum, sample_rate, offset)
    request = decode_request(reading, description, overrides, users)
    saver = ChannelSaver(save_channel, overwrite=overwrite) if save_channel else None
    request = replace(request, join=join, saver=saver, workers=workers)
    with progress_callback("decoding") as progress:
        batch = decode_batch(paths, request, scheduler, progress)
    several = batch.recordings > 1
    shown = batch if several else next(iter(batch.results), None)
    if as_json and shown is not None:
        print(shown.to_json())
    elif as_csv:
        print(decoded_csv(batch), end="")
    else:
        print_decoded(batch, each_frame=each_frame)
    for result in batch.results:
        print_warnings(f"{result.path}: {warning}" for warning in result.warnings)
    print_warnings(batch.warnings)
    print_written([saver.path] if saver and saver.written else [])
    for failure in batch.failures:
        print_error(failure.message)
    if several and batch.failures:
        print_error(f"{len(batch.failures)} of {batch.recordings} recordings gave no BER")
    if shown is not None:
        options.write_page(shown, report)
    raise Exit(max((failure.status for failure in batch.failures), default=0))
