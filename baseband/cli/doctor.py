"""``pdma doctor``."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from baseband.cli import options
from baseband.errors import RunError


def doctor(
    scenario: options.ScenarioArgument = options.DEFAULT_SCENARIO,
    transmit: Annotated[
        bool,
        Option("--transmit", help="Also send a few frames and measure the beams. This transmits."),
    ] = False,
    overrides: options.SetOption = None,
    virtual: Annotated[bool, Option("--virtual", help="Check the virtual lab's radios.")] = False,
    bug_report: Annotated[
        Path | None,
        Option(
            "--bug-report",
            metavar="FILE.zip",
            help="Also write one file to send: versions, the boards' settings, timings and frames.",
        ),
    ] = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Check the libraries, each radio and, with --transmit, the channel."""
    from baseband.experiments.doctor.diagnose import diagnose
    from baseband.report.doctor_table import print_doctor
    from baseband.report.terminal import print_line
    from baseband.scenario.loading import load_scenario

    unwritten = None
    try:
        result = diagnose(
            load_scenario(scenario, overrides),
            transmit=transmit,
            virtual=virtual,
            bug_report=bug_report,
            overwrite=overwrite,
        )
    except RunError as error:
        if error.result is None:
            raise
        result, unwritten = error.result, error
    if as_json:
        print(result.to_json())
    else:
        print_doctor(result)
    if unwritten:
        raise unwritten
    if bug_report:
        print_line(
            f"Wrote {bug_report}. It holds the boards' addresses and serial numbers.",
            stderr=as_json,
        )
    if result.ready is False:
        raise Exit(1)
