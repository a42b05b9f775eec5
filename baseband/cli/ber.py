"""``pdma ber``."""

from contextlib import suppress
from typing import Annotated, Any

from typer import BadParameter, Option

from baseband.cli import options
from baseband.cli.studies import StudyCommand


def _count(text: str) -> int:
    """A whole number, which may be written as 1e7."""
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise BadParameter(f"{text!r} is not a whole number, such as 20000 or 1e7")


def _count_option(help_text: str) -> Any:
    return Option(parser=_count, metavar="N", help=help_text)


def ber(
    scenario: options.ScenarioArgument = options.DEFAULT_SCENARIO,
    snr: Annotated[
        str, Option(metavar="START:END:STEP", help="SNRs in dB, end included; or a list.")
    ] = "0:30:2",
    ebn0: Annotated[
        str | None, Option(metavar="START:END:STEP", help="Eb/N0 in dB, in place of --snr.")
    ] = None,
    grid: options.GridOption = None,
    level: options.LevelOption = None,
    method: Annotated[
        str,
        Option(
            metavar="counting|importance", help="importance reaches a low uncoded BER in seconds."
        ),
    ] = "counting",
    vectors: Annotated[int | None, _count_option("Send exactly N vectors at each point.")] = None,
    errors: Annotated[int | None, _count_option("End a point at N errors for each user.")] = None,
    precision: Annotated[
        float | None, Option(help="End a point at this relative precision; 0.1 is ±10%.")
    ] = None,
    max_vectors: Annotated[
        int | None,
        _count_option("Most vectors at a point: 1e7, or 1e6 for a waveform, a code or importance."),
    ] = None,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
    virtual: Annotated[
        bool, Option("--virtual", help="Step the TX gain of the virtual lab's radios.")
    ] = False,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    overrides: options.SetOption = None,
    report: options.ReportOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Measure BER curves. After an interruption, the same command resumes."""
    from baseband.experiments.ber.sweep import BerSweep
    from baseband.scenario.loading import load_scenario
    from baseband.study.stop_rule import stop_rule

    sweep = BerSweep(
        load_scenario(scenario, overrides),
        snr,
        stop_rule(vectors, errors, precision, max_vectors),
        ebn0_db=ebn0,
        grid=grid,
        level=level,
        method=method,
        virtual=virtual,
    )
    StudyCommand(workers, scheduler, out, overwrite, report, as_json).run(sweep)
