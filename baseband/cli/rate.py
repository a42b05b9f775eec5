"""``pdma rate``."""

from typing import Annotated

from typer import Option

from baseband.cli import options
from baseband.cli.studies import StudyCommand

_SNRS = "SNRs in dB, as a range or a list. By default the scenario's."
_OUTAGE = "Also find the outage at this rate in bit/s/Hz. Give one rate, or one for each user."


def rate(
    scenario: options.ScenarioArgument = options.DEFAULT_SCENARIO,
    snr: Annotated[str | None, Option(metavar="START:END:STEP", help=_SNRS)] = None,
    grid: options.GridOption = None,
    drops: Annotated[int, Option(help="Channels to average over.")] = 2000,
    outage_rate: Annotated[str | None, Option(metavar="R|R1,R2", help=_OUTAGE)] = None,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    overrides: options.SetOption = None,
    report: options.ReportOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Measure the paper's sum rate, the delivered rate and the capacity, with Gaussian inputs."""
    from baseband.experiments.rate.study import RateStudy

    study = RateStudy(scenario, drops, snr, grid, outage_rate, overrides or ())
    StudyCommand(workers, scheduler, out, overwrite, report, as_json).run(study)
