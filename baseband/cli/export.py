"""``pdma export``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from baseband.cli import options


def export(
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.")],
    scenario: options.ScenarioArgument = options.DEFAULT_SCENARIO,
    frames: Annotated[int, Option(help="Frames in the loop.")] = 8,
    overrides: options.SetOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Write the TX waveform, to play from GNU Radio, MATLAB or iio_writedev.

    Playback has no feedback. It keeps the pattern and its fixed-ratio powers, but steers no beam.
    """
    from baseband.experiments.export import export_waveform
    from baseband.report.summary import print_result
    from baseband.report.terminal import print_line, print_warnings
    from baseband.scenario.loading import load_scenario

    result = export_waveform(
        load_scenario(scenario, overrides), out, frames=frames, overwrite=overwrite
    )
    if as_json:
        print(result.to_json())
    else:
        print_result(result)
        print_line(f"Then: pdma decode RECORDING --description {out}", to_copy=True)
    print_warnings(result.warnings)
