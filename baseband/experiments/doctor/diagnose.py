"""The doctor's checks in their order, and those that need no radio."""

import tempfile
import traceback
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from baseband.errors import InputError, RunError
from baseband.experiments.doctor.boards import check_boards
from baseband.experiments.doctor.bug_report import Evidence, check_report_path
from baseband.experiments.doctor.results import REFUSALS, DoctorResult, Finding, has_failed, note
from baseband.experiments.doctor.trial import try_link
from baseband.link.bench import Bench
from baseband.link.checks import check_waveform_link
from baseband.scenario.backends import backend_kind, check_radios, open_lab
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.plugins import plugin_records
from baseband.scenario.schema import Scenario
from baseband.scenario.usage import ready_for
from hw.errors import RadioError
from hw.fields import Plugin
from hw.radio_settings import RadioSettings
from hw.radios.checks import check_family
from hw.radios.library import library_versions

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

    Raises:
        RunError: The bug report could not be written. Its ``result`` holds the findings.
    """
    scenario = load_scenario(scenario)
    emulated = virtual or backend_kind(scenario.radio.backend, virtual).emulator
    result = DoctorResult(seed=scenario.seed, scenario=scenario, emulated=emulated)
    if bug_report is None:
        _check_all(scenario, transmit, virtual, result, Evidence(None))
        return result
    path = Path(bug_report)
    check_report_path(path, overwrite=overwrite)
    with tempfile.TemporaryDirectory(prefix="pdma-") as folder:
        evidence = Evidence(Path(folder))
        try:
            _check_all(scenario, transmit, virtual, result, evidence)
        except Exception as error:  # This is when the report is needed most.
            evidence.traceback = traceback.format_exc()
            note(result, "pdma", "failed", f"a fault in pdma: {error!r}; send {path.name}")
            result.ready = False
        try:
            check_report_path(path, overwrite=overwrite)
            evidence.write(path, result)
        except InputError as error:
            raise RunError(str(error), result) from None
    return result


def _check_all(
    scenario: Scenario, transmit: bool, virtual: bool, result: DoctorResult, evidence: Evidence
) -> None:
    kind = backend_kind(scenario.radio.backend, virtual)
    uses_radios, own_backend = kind.boards, isinstance(scenario.radio.backend, Plugin)
    result.findings.append(_libraries(uses_radios))
    scenario = _plugins(scenario, virtual, result)
    if not any(each.check == "plug-ins" and each.status == "failed" for each in result.findings):
        result.findings += _scenario(scenario, uses_radios, virtual)
    with ExitStack() as stack:
        if own_backend:
            note(result, "radios", "skipped", "radio.backend is a plug-in, with its own radios")
        elif kind.emulator:
            remedy = 'set it to "pluto" or "adrv9009" and give the URIs, or add --virtual'
            if not scenario.radio.devices:
                remedy = "to check radios, start from a radio preset such as pluto-2x3"
            note(result, "radios", "skipped", f'radio.backend is "emulator"; {remedy}')
        elif not has_failed(result):
            radio = stack.enter_context(open_lab(scenario)).radio if virtual else scenario.radio
            check_boards(radio, result, evidence)
        if has_failed(result):
            note(result, "channel", "skipped", "fix the failures above first")
        elif not transmit:
            note(result, "channel", "skipped", "nothing was sent; add --transmit to sound it")
        else:
            try:
                try_link(scenario, Bench.of(scenario, virtual), result, evidence)
            except REFUSALS as error:
                note(result, "link", "failed", str(error))
    if transmit or has_failed(result):
        result.ready = not has_failed(result)


def _plugins(scenario: Scenario, virtual: bool, result: DoctorResult) -> Scenario:
    try:
        scenario = ready_for(scenario, "doctor", virtual=virtual)
    except InputError as error:
        note(result, "plug-ins", "failed", str(error))
    result.plugins = plugin_records(scenario)
    for each in result.plugins:
        note(result, "plug-ins", "ok", f"{each.key} = {each.name}, SHA-256 {each.sha256[:12]}")
    return scenario


def _libraries(needed: bool) -> Finding:
    try:
        versions = ", ".join(f"{name} {version}" for name, version in library_versions().items())
    except RadioError as error:
        return Finding(
            check="libraries", status="failed" if needed else "warning", detail=str(error)
        )
    return Finding(check="libraries", status="ok", detail=versions)


def _scenario(scenario: Scenario, uses_radios: bool, virtual: bool) -> Iterator[Finding]:
    try:
        warnings = check_waveform_link(scenario, virtual=virtual, command="doctor")
        if uses_radios:
            check_radios(scenario)
            if not virtual:
                check_family(scenario.radio, scenario.radio.backend)
                warnings += _band_warnings(scenario.radio)
    except REFUSALS as error:
        yield Finding(check="scenario", status="failed", detail=str(error))
        return
    for warning in warnings:
        yield Finding(check="scenario", status="warning", detail=warning)
    if not warnings:
        yield Finding(check="scenario", status="ok", detail="within the limits known beforehand")


def _band_warnings(radio: RadioSettings) -> list[str]:
    low, high = ((radio.carrier_hz + side * radio.sample_rate_hz / 2) / 1e6 for side in (-1, 1))
    if any(start <= low and high <= end for start, end in _SHARED_BANDS_MHZ):
        return []
    remedy = 'move radio.carrier_hz (such as to "2.44 GHz")'
    if radio.sample_rate_hz > 80e6:
        remedy += ' and lower radio.sample_rate_hz (such as to "61.44 MS/s")'
    return [
        f"the signal spans {low:.1f} to {high:.1f} MHz, which is not inside a common "
        f"licence-exempt band; use cables, or {remedy} as your local rules allow"
    ]
