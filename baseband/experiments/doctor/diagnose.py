"""The doctor's checks in their order, and those that need no radio."""

import tempfile
import traceback
from contextlib import ExitStack
from pathlib import Path

from baseband.errors import InputError, RunError
from baseband.experiments.doctor.boards import check_boards
from baseband.experiments.doctor.bug_report import Evidence
from baseband.experiments.doctor.results import REFUSALS, DoctorResult, has_failed, note
from baseband.experiments.doctor.trial import try_link
from baseband.files import prepare_file
from baseband.link.bench import Bench
from baseband.notices import sentences
from baseband.scenario.key_use import Usage
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.plugins import plugin_records
from baseband.scenario.schema import Scenario, layout_of
from hw.errors import RadioError
from hw.fields import Plugin
from hw.radio_settings import RadioSettings
from hw.radios.checks import check_family
from hw.radios.library import library_versions
from hw.radios.roles import roles_of

_SHARED_BANDS_MHZ = ((433.05, 434.79), (863, 870), (902, 928), (2400, 2483.5), (5725, 5875))


def diagnose(
    scenario: ScenarioSource = "paper-3x5",
    *,
    transmit: bool = False,
    virtual: bool = False,
    bug_report: str | Path | None = None,
    overwrite: bool = False,
) -> DoctorResult:
    """Check the libraries, the scenario and each radio. A failure is a finding, not an exception.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        transmit: Also listen, send a few frames and measure the beams. Without it no board is
            changed.
        virtual: Check the virtual lab's radios, in place of those at the scenario's URIs.
        bug_report: A zip file to write, with versions, the boards' settings, timings and frames.
        overwrite: Replace a bug report that is already there.

    Returns:
        The findings. Their ``ready`` says whether the scenario works.

    Raises:
        RunError: The bug report could not be written. Its ``result`` holds the findings.

    >>> diagnose("pluto-1x2").ready is None  # Nothing failed, and nothing was sent.
    True
    """
    scenario = load_scenario(scenario)
    bench = Bench.of(scenario, virtual)
    result = DoctorResult(seed=scenario.seed, scenario=scenario, emulated=bench.emulated)
    if bug_report is None:
        _check_all(bench, transmit, result, Evidence(None))
        return result
    path = Path(bug_report)
    prepare_file(path, ".zip", "a bug report", overwrite=overwrite)
    with tempfile.TemporaryDirectory(prefix="pdma-") as folder:
        evidence = Evidence(Path(folder))
        try:
            _check_all(bench, transmit, result, evidence)
        except Exception as error:  # This is when the report is needed most.
            evidence.report["traceback"] = traceback.format_exc()
            note(result, "pdma", "failed", f"a fault in pdma: {error!r}; send {path.name}")
            result.ready = False
        try:
            prepare_file(path, ".zip", "a bug report", overwrite=overwrite)
            evidence.write(path, result)
        except InputError as error:
            raise RunError(str(error), result) from None
    return result


def _check_all(bench: Bench, transmit: bool, result: DoctorResult, evidence: Evidence) -> None:
    try:
        versions = [f"{name} {version}" for name, version in library_versions().items()]
        note(result, "libraries", "ok", ", ".join(versions))
    except RadioError as error:
        note(result, "libraries", "failed" if bench.boards else "warning", str(error))
    scenario = _check_scenario(bench, result)
    _check_boards(scenario, bench, result, evidence)
    if has_failed(result):
        note(result, "channel", "skipped", "fix the failures above first")
    elif not transmit:
        note(result, "channel", "skipped", "nothing was sent; add --transmit to sound it")
    else:
        try:
            try_link(scenario, bench, result, evidence)
        except REFUSALS as error:
            note(result, "link", "failed", str(error))
    if transmit or has_failed(result):
        result.ready = not has_failed(result)


def _check_scenario(bench: Bench, result: DoctorResult) -> Scenario:
    """Check the result's scenario, and return it with its plug-ins loaded."""
    usage = Usage(["link.frames"], bench.key_uses)  # The doctor checks the keys of a run.
    try:
        scenario = usage.ready(result.scenario)
    except InputError as error:
        note(result, "plug-ins", "failed", str(error))
        return result.scenario
    result.plugins = plugin_records(scenario)
    for each in result.plugins:
        note(result, "plug-ins", "ok", f"{each.key} = {each.name}, SHA-256 {each.sha256[:12]}")
    try:
        warnings = sentences(bench.check(scenario) + usage.warnings(scenario))
        if bench.emulator:
            with bench.open(scenario):  # The emulator makes its checks when it is opened.
                pass
        elif bench.boards and not bench.virtual:
            check_family(scenario.radio, scenario.radio.backend)
            warnings += _band_warnings(scenario.radio)
    except REFUSALS as error:
        note(result, "scenario", "failed", str(error))
        return scenario
    for warning in warnings:
        note(result, "scenario", "warning", warning)
    if not warnings:
        note(result, "scenario", "ok", "no setting is outside a known limit")
    return scenario


def _check_boards(
    scenario: Scenario, bench: Bench, result: DoctorResult, evidence: Evidence
) -> None:
    if isinstance(scenario.radio.backend, Plugin):
        note(result, "radios", "skipped", "radio.backend is a plug-in, with its own radios")
    elif bench.emulator:
        remedy = 'set it to "pluto" or "adrv9009" and give the URIs, or add --virtual'
        if not scenario.radio.devices:
            remedy = "to check radios, start from a radio preset such as pluto-2x3"
        note(result, "radios", "skipped", f'radio.backend is "emulator"; {remedy}')
    elif not has_failed(result):
        radio = scenario.radio
        with ExitStack() as stack:
            if bench.virtual:
                radio = stack.enter_context(bench.open_lab(scenario)).radio
            roles = roles_of(radio, scenario.array.tx_antennas)
            check_boards(roles, layout_of(scenario), result, evidence)


def _band_warnings(radio: RadioSettings) -> list[str]:
    low_mhz = (radio.carrier_hz - radio.sample_rate_hz / 2) / 1e6
    high_mhz = (radio.carrier_hz + radio.sample_rate_hz / 2) / 1e6
    if any(start <= low_mhz and high_mhz <= end for start, end in _SHARED_BANDS_MHZ):
        return []
    return [
        f"the signal spans {low_mhz:.1f} to {high_mhz:.1f} MHz, which is not inside a common "
        "licence-exempt band; use cables, or change radio.carrier_hz and radio.sample_rate_hz as "
        'your local rules allow (such as to "2.44 GHz", and "61.44 MS/s" or less)'
    ]
