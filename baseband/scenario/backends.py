"""From a scenario to the backend that it names."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

from baseband.errors import InputError
from baseband.scenario.guarded_backend import GuardedBackend
from baseband.scenario.parts import named_part
from baseband.scenario.schema import Scenario, layout_of
from baseband.waveform.modulator import dac_scale
from hw.backend import Backend
from hw.channels.settings import ChannelSettings
from hw.emulator.backend import Emulator
from hw.emulator.impairments import Impairments
from hw.fields import Plugin
from hw.lab import VirtualLab, virtual_lab
from hw.radios import Adrv9009, Pluto, RadioBackend
from hw.radios.checks import check_bench


@dataclass(frozen=True)
class BackendKind:
    """A way to carry samples. Of a plug-in nothing is known but ``open``.

    Attributes:
        boards: It drives the boards of ``radio.devices``.
        emulator: It is the emulator, with the scenario's channel and impairments.
    """

    open: Callable[[Scenario], Backend]
    boards: bool = False
    emulator: bool = False


def reference_power(scenario: Scenario) -> float:
    """The power that ``channel.snr_db`` refers to: that of one occupied subcarrier at the DACs."""
    return dac_scale(layout_of(scenario), scenario.waveform.backoff_db) ** 2


def check_radios(scenario: Scenario) -> None:
    """Refuse boards that cannot carry the scenario's array, without touching them."""
    array, users = scenario.array, scenario.radio.users
    check_bench(scenario.radio, array.tx_antennas)
    if (len(users), len(users[0].ports)) != (array.users, array.rx_antennas):
        raise InputError(
            f"radio.users lists {len(users)} users with {len(users[0].ports)} port(s) each, but "
            f"array.users is {array.users} and array.rx_antennas is {array.rx_antennas}; make "
            "them agree"
        )


def open_lab(scenario: Scenario, first_port: int = 0) -> AbstractContextManager[VirtualLab]:
    """The scenario's boards as a virtual lab, for the length of a ``with`` block."""
    check_radios(scenario)
    return virtual_lab(
        scenario.radio,
        scenario.channel,
        scenario.impairments,
        tx_ports=scenario.array.tx_antennas,
        seed=scenario.seed,
        reference_power=reference_power(scenario),
        first_port=first_port,
    )


@contextmanager
def open_backend(scenario: Scenario, virtual: bool = False) -> Iterator[Backend]:
    """The scenario's backend, which is silent and closed again after the ``with`` block.

    Args:
        virtual: Use the boards of a virtual lab, whatever URIs are named. A plug-in is given the
            lab's URIs, and a built-in backend gives way to that of the boards.
    """
    name = scenario.radio.backend
    with ExitStack() as stack:
        if virtual:
            radio = stack.enter_context(open_lab(scenario)).radio
            scenario = scenario.model_copy(update={"radio": radio})
        if not isinstance(name, Plugin):
            yield stack.enter_context(BACKENDS[scenario.radio.backend].open(scenario))
            return
        made = backend_kind(name).open(scenario)
        backend = stack.enter_context(GuardedBackend(made, f"radio.backend = {name}"))
        if virtual and not backend.describe().get("emulated"):
            raise InputError(
                f"radio.backend = {name} does not say that it is emulated, so --virtual sends "
                "nothing through it; have it use the URIs in scenario.radio, or leave out --virtual"
            )
        yield backend


def backend_kind(name: str, virtual: bool = False) -> BackendKind:
    """What is known of a backend before it is opened. ``virtual`` is as for ``open_backend``."""
    kind = named_part(name, BACKENDS, lambda _, function: BackendKind(function))
    return replace(kind, boards=True, emulator=False) if virtual else kind


def _emulator(scenario: Scenario) -> Backend:
    array = scenario.array
    return Emulator(
        array.tx_antennas,
        array.users,
        array.rx_antennas,
        channel=scenario.channel,
        impairments=scenario.impairments,
        radio=scenario.radio,
        reference_power=reference_power(scenario),
        seed=scenario.seed,
    )


def _boards(family: type[RadioBackend], scenario: Scenario) -> Backend:
    check_radios(scenario)
    return family(scenario.radio, scenario.array.tx_antennas)


BACKENDS = {
    "emulator": BackendKind(_emulator, emulator=True),
    "pluto": BackendKind(partial(_boards, Pluto), boards=True),
    "adrv9009": BackendKind(partial(_boards, Adrv9009), boards=True),
}


def as_emulated(scenario: Scenario, backend: Backend) -> tuple[Scenario, list[str]]:
    """The scenario with the channel that the backend really emulates, and a warning if it differs.

    An emulator that was built by hand has its own settings, and its own reference for the SNR.
    """
    match getattr(backend, "conditions", None):
        case (ChannelSettings() as channel, Impairments() as impairments, reference):
            shift_db = round(10 * math.log10(reference_power(scenario) / reference), 2)
        case _:
            return scenario, []
    snr_db = min(max(channel.snr_db + shift_db, -100.0), 200.0)
    real = channel.model_copy(update={"snr_db": snr_db, "block": scenario.channel.block})
    if (real, impairments) == (scenario.channel, scenario.impairments):
        return scenario, []
    warning = (
        "the emulator that was given has a channel and impairments of its own, which the result "
        f"states in place of the scenario's: {real.model} at {snr_db:g} dB"
    )
    if shift_db:
        warning += (
            f". For its snr_db of {channel.snr_db:g} to hold for this link's frames, build it with "
            f"reference_power={reference_power(scenario):.5g}"
        )
    return scenario.model_copy(update={"channel": real, "impairments": impairments}), [warning]
