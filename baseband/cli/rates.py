"""The commands that measure rates: ``pdma compare``, ``goodput``, ``rate`` and ``paper``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from baseband.cli import options
from baseband.cli.studies import StudyCommand

_SCHEMES = "Some of pattern, tdma, sdma, noma, rsma, pdma, mimo-noma, hrs and lab.py:name."
_COMPARE_SNRS = "SNRs in dB, as a range or a list. By default 0:30:5; radios keep their TX gain."
_RATE_SNRS = "SNRs in dB, as a range or a list. By default the scenario's."
_OUTAGE = "Also find the outage at this rate in bit/s/Hz. Give one rate, or one for each user."

_FolderOption = Annotated[Path, Option(metavar="DIR", help="Write JSON, CSV and the figures here.")]


def compare(
    scenario: options.ScenarioArgument = options.DEFAULT_SCENARIO,
    schemes: Annotated[str | None, Option(metavar="A,B", help=_SCHEMES)] = None,
    snr: Annotated[str | None, Option(metavar="START:END:STEP", help=_COMPARE_SNRS)] = None,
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


def goodput(
    scenario: options.ScenarioArgument = options.DEFAULT_SCENARIO,
    snr: Annotated[str, Option(metavar="START:END:STEP", help="SNRs in dB, or a list.")] = "0:30:5",
    drops: Annotated[int, Option(help="Channels for each point.")] = 200,
    workers: options.WorkersOption = None,
    out: _FolderOption = Path("goodput"),
    overwrite: options.OverwriteOption = False,
    overrides: options.SetOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Draw the goodput of OMA, power NOMA and PDMA, on the scenario's own beams."""
    from baseband.experiments.goodput import GoodputStudy
    from baseband.scenario.loading import load_scenario

    command = StudyCommand(workers=workers, out=out, overwrite=overwrite, as_json=as_json)
    command.run(GoodputStudy(load_scenario(scenario, overrides), snr, drops))


def rate(
    scenario: options.ScenarioArgument = options.DEFAULT_SCENARIO,
    snr: Annotated[str | None, Option(metavar="START:END:STEP", help=_RATE_SNRS)] = None,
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


def paper(
    out: _FolderOption = Path("paper"),
    drops: Annotated[int, Option(help="Channels for each point.")] = 2000,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
    overrides: options.SetOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Draw the paper's figures, beside what each scheme delivers at equal radiated power."""
    from baseband.experiments.paper import PaperStudy

    command = StudyCommand(workers, scheduler, out, overwrite, as_json=as_json)
    command.run(PaperStudy(drops, overrides))
