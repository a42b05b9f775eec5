"""``pdma rate``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from baseband.cli import options
from baseband.cli.studies import StudyCommand

_SNRS = "SNRs in dB, as a range or a list. By default the scenario's."
_OUTAGE = "Also find the outage at this rate in bit/s/Hz. Give one rate, or one for each user."


def rate(
    scenario: options.ScenarioArgument = options.DEFAULT_SCENARIO,
    snr: Annotated[str | None, Option(metavar="START:END:STEP", help=_SNRS)] = None,
    grid: Annotated[
        list[str] | None,
        Option(metavar="SECTION.KEY=A,B", help="One curve for each value. Repeatable."),
    ] = None,
    drops: Annotated[int, Option(help="Channels to average over.")] = 2000,
    outage_rate: Annotated[str | None, Option(metavar="R|R1,R2", help=_OUTAGE)] = None,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write JSON, CSV and figures.")] = None,
    overwrite: options.OverwriteOption = False,
    overrides: options.SetOption = None,
    report: options.ReportOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Measure the paper's sum rate, the delivered rate and the capacity, with Gaussian inputs."""
    from baseband.experiments.rate.study import RateStudy

    study = RateStudy(scenario, drops, snr, grid, outage_rate, overrides or ())
    StudyCommand(
        workers=workers,
        scheduler=scheduler,
        out=out,
        overwrite=overwrite,
        report=report,
        as_json=as_json,
    ).run(study)
