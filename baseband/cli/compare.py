"""``pdma compare``."""

from typing import Annotated

from typer import Option

from baseband.cli import options
from baseband.cli.studies import StudyCommand

_SCHEMES = "Some of pattern, tdma, sdma, noma, rsma, pdma, mimo-noma, hrs and lab.py:name."
_SNRS = "SNRs in dB, as a range or a list. By default 0:30:5; radios keep their TX gain."


def compare(
    scenario: options.ScenarioArgument = options.DEFAULT_SCENARIO,
    schemes: Annotated[str | None, Option(metavar="A,B", help=_SCHEMES)] = None,
    snr: Annotated[str | None, Option(metavar="START:END:STEP", help=_SNRS)] = None,
    grid: options.GridOption = None,
    frames: Annotated[int, Option(help="Data frames for each scheme and SNR.")] = 100,
    level: options.LevelOption = None,
    virtual: Annotated[bool, Option("--virtual", help="Run on the virtual lab's radios.")] = False,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    overrides: options.SetOption = None,
    report: options.ReportOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Compare multiple-access schemes on the same channels. By default it runs all eight."""
    from baseband.experiments.compare.setups import comparison_scenario
    from baseband.experiments.compare.study import Comparison

    loaded = comparison_scenario(scenario, overrides or ())
    study = Comparison(loaded, snr, grid, schemes, frames, level, virtual)
    StudyCommand(workers, scheduler, out, overwrite, report, as_json).run(study)
