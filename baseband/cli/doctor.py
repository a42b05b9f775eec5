"""``pdma doctor``."""

from typing import Annotated

import typer

from baseband.cli.options import DEFAULT_SCENARIO, JsonOption, ScenarioArgument, SetOption


def doctor(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    transmit: Annotated[
        bool,
        typer.Option(
            "--transmit", help="Also sound the channel and send a few frames. This radiates."
        ),
    ] = False,
    overrides: SetOption = None,
    virtual: Annotated[
        bool, typer.Option("--virtual", help="Check the virtual lab's radios.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Check the libraries, each radio and, with --transmit, the channel."""
    from baseband.experiments.doctor import diagnose
    from baseband.report.doctor_table import print_doctor
    from baseband.scenario.loading import load_scenario

    result = diagnose(load_scenario(scenario, overrides), transmit=transmit, virtual=virtual)
    if as_json:
        print(result.to_json())
    else:
        print_doctor(result)
    if result.ready is False:
        raise typer.Exit(1)
