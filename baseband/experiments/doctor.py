"""``pdma doctor``: from the libraries to the channel, whether a scenario will work on radios."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Literal

import numpy as np
from pydantic import Field

from baseband.arrays import Complex
from baseband.errors import InputError, RunError
from baseband.experiments.results import Result
from baseband.link.loop import Link
from baseband.link.results import UserResult
from baseband.link.scoreboard import Scoreboard
from baseband.precoding.transmitter import plan_transmission
from baseband.records import Record
from baseband.scenario.backends import backend_kind, check_radios, open_backend, open_lab
from baseband.scenario.checks import check_waveform_link
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.parts import policy_of
from baseband.scenario.plugins import load_plugins, plugin_records
from baseband.scenario.schema import Scenario
from hw.errors import RadioError, SettingError
from hw.fields import Plugin
from hw.radio_settings import RadioSettings
from hw.radios.checks import check_family, devices_in_use
from hw.radios.identity import identify
from hw.radios.library import library_versions

_TRIAL_FRAMES = 4
_USABLE_BER = 1e-2
_POOR_CONDITION_DB = 20.0
_SHARED_BANDS_MHZ = ((433.05, 434.79), (863, 870), (902, 928), (2400, 2483.5), (5725, 5875))
_REFUSALS = (InputError, RunError, RadioError, SettingError)

Status = Literal["ok", "warning", "failed", "skipped"]


class Finding(Record):
    """The outcome of one check. Unless it is ``ok``, ``detail`` ends with the mend."""

    check: str
    status: Status
    detail: str


class DoctorResult(Result):
    """The outcome of ``diagnose``.

    Attributes:
        emulated: Whether any radio that was checked is virtual, or the emulator stood in.
        ready: Whether the scenario will work; ``None`` if nothing failed but nothing was sent.
        users: Each user's figures in the trial frames.
        condition_db: The condition number of the channel that zero forcing inverts, with rows of
            unit norm, as the median over the subcarriers. 0 dB is ideal.
    """

    kind: Literal["doctor"] = "doctor"
    emulated: bool = False
    ready: bool | None = None
    findings: list[Finding] = Field(default_factory=list)
    users: list[UserResult] = Field(default_factory=list)
    condition_db: float | None = None


def diagnose(
    scenario: ScenarioSource = "paper-3x5", *, transmit: bool = False, virtual: bool = False
) -> DoctorResult:
    """Check the libraries, the scenario and each radio. A failure is a finding, not an exception.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        transmit: Also sound the channel and send a few frames. Without it no board is changed.
        virtual: Check the virtual lab's radios, in place of those at the scenario's URIs.
    """
    scenario = load_scenario(scenario)
    kind = backend_kind(scenario.radio.backend, virtual)
    uses_radios, own_backend = kind.boards, isinstance(scenario.radio.backend, Plugin)
    result = DoctorResult(seed=scenario.seed, scenario=scenario, emulated=virtual or kind.emulator)
    result.findings.append(_libraries(uses_radios))
    scenario = _plugins(scenario, result)
    if not any(each.check == "plug-ins" and each.status == "failed" for each in result.findings):
        result.findings += _scenario(scenario, uses_radios, virtual)
    with ExitStack() as stack:
        if own_backend:
            _note(result, "radios", "skipped", "radio.backend is a plug-in, with its own radios")
        elif kind.emulator:
            remedy = 'set it to "pluto" or "adrv9009" and give the URIs, or add --virtual'
            _note(result, "radios", "skipped", f'radio.backend is "emulator"; {remedy}')
        elif not _failed(result):
            if virtual:
                radio = stack.enter_context(open_lab(scenario)).radio
                scenario = scenario.model_copy(update={"radio": radio})
            _reach_radios(scenario, result)
        if _failed(result):
            _note(result, "channel", "skipped", "fix the failures above first")
        elif not transmit:
            _note(result, "channel", "skipped", "nothing was sent; add --transmit to sound it")
        else:
            try:
                _try_link(scenario, result, virtual and own_backend)
            except _REFUSALS as error:
                _note(result, "link", "failed", str(error))
    if transmit or _failed(result):
        result.ready = not _failed(result)
    return result


def _note(result: DoctorResult, check: str, status: Status, detail: str) -> None:
    result.findings.append(Finding(check=check, status=status, detail=detail))


def _failed(result: DoctorResult) -> bool:
    return any(finding.status == "failed" for finding in result.findings)


def _plugins(scenario: Scenario, result: DoctorResult) -> Scenario:
    try:
        scenario = load_plugins(scenario)
    except InputError as error:
        _note(result, "plug-ins", "failed", str(error))
    result.plugins = plugin_records(scenario)
    for each in result.plugins:
        _note(result, "plug-ins", "ok", f"{each.key} = {each.name}, SHA-256 {each.sha256[:12]}")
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
        warnings = check_waveform_link(scenario, virtual=virtual)
        if uses_radios:
            check_radios(scenario)
            if not virtual:
                check_family(scenario.radio, scenario.radio.backend)
                warnings += _band_warnings(scenario.radio)
    except _REFUSALS as error:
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
    return [
        f"the signal spans {low:.1f} to {high:.1f} MHz, which is not inside a common "
        'licence-exempt band; use cables, or move radio.carrier_hz (such as to "2.44 GHz") as '
        "your local rules allow"
    ]


def _reach_radios(scenario: Scenario, result: DoctorResult) -> None:
    for name in devices_in_use(scenario.radio):
        try:
            found = identify(scenario.radio, name)
        except _REFUSALS as error:
            _note(result, f"radio {name}", "failed", str(error))
            continue
        result.emulated |= found.virtual
        facts = [
            f"{found.board.name} with {found.board.ports} TX and RX port(s)",
            scenario.radio.devices[name].uri,
            found.model,
            found.firmware,
        ]
        _note(result, f"radio {name}", "ok", ", ".join(filter(None, facts)))


def _try_link(scenario: Scenario, result: DoctorResult, virtual: bool) -> None:
    """Run the real link for a few frames: nothing else shows as surely that it works."""
    with open_backend(scenario, virtual) as backend:
        result.emulated |= bool(backend.describe().get("emulated"))
        link = Link(scenario, backend)
        scores = Scoreboard(scenario, fading=link.fading)
        for _ in range(_TRIAL_FRAMES):
            for score in link.step():
                scores.add(score)
    result.users = scores.users()
    if len(link.sounded) == scenario.array.users and policy_of(scenario).beamformer.nulls:
        result.condition_db = _condition_db(link.channels, scenario)
        result.findings.append(_conditioning(result.condition_db))
    for warning in link.warnings() + scores.warnings():
        _note(result, "link", "warning", warning)
    level_key = "channel.snr_db" if result.emulated else "radio.tx_gain_db"
    result.findings += [_user(user, level_key) for user in result.users]


def _condition_db(channels: Complex, scenario: Scenario) -> float:
    """Of the selected users' rows in ``[carriers, users, rx, tx]``."""
    selected = plan_transmission(channels[None], policy_of(scenario)).selected[0]
    rows = channels[:, selected].reshape(len(channels), -1, channels.shape[-1])
    rows = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    return round(float(20 * np.log10(np.median(np.linalg.cond(rows)))), 1)


def _conditioning(condition_db: float) -> Finding:
    detail = f"condition number {condition_db:.1f} dB"
    if condition_db <= _POOR_CONDITION_DB:
        return Finding(check="channel", status="ok", detail=detail)
    detail += (
        ": the steered users look alike, so zero forcing wastes power; check that each TX port is "
        "connected, and move the antennas apart or give the cables different phases"
    )
    return Finding(check="channel", status="warning", detail=detail)


def _user(user: UserResult, level_key: str) -> Finding:
    check = f"user {user.user}"
    if user.frames_lost:
        detail = (
            f"lost {user.frames_lost} of {_TRIAL_FRAMES} frames; check its antenna, cable and "
            f"port in radio.users, then raise {level_key}"
        )
        return Finding(check=check, status="failed", detail=detail)
    if user.ber is None:
        return Finding(check=check, status="warning", detail="not served; raise pattern.min_rate")
    detail = f"SNR {user.snr_db:.1f} dB, carrier offset {user.cfo_hz:+.0f} Hz, "
    detail += f"{user.errors} errors in {user.bits} bits"
    if user.ber < _USABLE_BER:
        return Finding(check=check, status="ok", detail=detail)
    detail += f"; follow any warning above, then raise {level_key} or use a smaller link.modulation"
    return Finding(check=check, status="failed", detail=detail)
