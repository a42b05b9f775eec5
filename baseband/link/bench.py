"""What carries a command's samples: the emulator, radios, the virtual lab or a plug-in."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Self

from baseband.errors import InputError
from baseband.link.checks import (
    check_csi,
    check_frame,
    check_radios,
    emulation_warnings,
    reference_power,
)
from baseband.notices import Notice
from baseband.scenario.checks import check_link
from baseband.scenario.guarded_backend import GuardedBackend
from baseband.scenario.key_use import KeyUse, delay_key_uses
from baseband.scenario.parts import named_part
from baseband.scenario.schema import Scenario
from hw.backend import Backend
from hw.emulator.backend import Emulator
from hw.fields import Plugin
from hw.lab import VirtualLab, virtual_lab
from hw.radios import Adrv9009, Pluto, RadioBackend

_BOARD_KEYS = ("tx_gain_db", "rx_gain_db", "timeout_s", "retries", "tx_fifo_samples")
_EMULATOR_IMPAIRMENTS = ("delay_samples", "adc_bits", "adc_backoff_db", "stale_bursts")


@dataclass(frozen=True)
class Bench:
    """A scenario's ``radio.backend`` and ``--virtual``, resolved once where a command starts.

    Attributes:
        emulator: It is the emulator, with the scenario's channel and impairments.
        boards: It drives the boards of ``radio.devices``. For a plug-in, both are false.
        virtual: Those boards are the virtual lab's, whatever URIs the scenario names. A plug-in is
            given the lab's URIs, and a built-in backend is replaced by that of the boards.
    """

    emulator: bool
    boards: bool
    virtual: bool

    @classmethod
    def of(cls, scenario: Scenario, virtual: bool = False) -> Self:
        """The bench that a scenario names. Nothing is opened."""
        name = scenario.radio.backend
        emulator = name == "emulator" and not virtual
        boards = virtual or not (emulator or isinstance(name, Plugin))
        return cls(emulator, boards, virtual)

    @property
    def emulated(self) -> bool:
        """Whether the samples are known to go through the scenario's channel."""
        return self.emulator or self.virtual

    def check(self, scenario: Scenario) -> list[Notice]:
        """Refuse a link that cannot run on this bench, and return its warnings."""
        warnings = check_link(scenario)
        check_frame(scenario)
        check_csi(scenario, known=not self.boards)
        if self.boards:
            check_radios(scenario)
        if self.emulated:
            warnings += emulation_warnings(scenario)
        return warnings

    def key_uses(self, scenario: Scenario) -> Iterator[KeyUse]:
        """The scenario keys that this bench uses. A plug-in may use any."""
        if self.emulator:
            keys = [f"radio.{key}" for key in _BOARD_KEYS]
            if any(device.uri or device.profile for device in scenario.radio.devices.values()):
                keys.append("radio.devices")
            remedy = "name the boards' family in radio.backend, or add --virtual"
            yield KeyUse(keys, f"on the emulator; {remedy}")
            yield from delay_key_uses(scenario)
        elif self.virtual:
            keys = [f"impairments.{key}" for key in _EMULATOR_IMPAIRMENTS]
            yield KeyUse(keys, "on the virtual lab, whose boards set these")
        elif self.boards:
            yield KeyUse(["channel", "impairments"], "on real radios")

    @contextmanager
    def open(self, scenario: Scenario) -> Iterator[Backend]:
        """The backend, which is silent and closed again after the ``with`` block."""
        name = scenario.radio.backend  # read first, because the lab's settings replace it
        with ExitStack() as stack:
            if self.virtual:
                radio = stack.enter_context(self.open_lab(scenario)).radio
                scenario = scenario.model_copy(update={"radio": radio})
            if not isinstance(name, Plugin):
                yield stack.enter_context(BACKENDS[scenario.radio.backend](scenario))
                return
            backend = stack.enter_context(named_part(name, BACKENDS, _guarded)(scenario))
            if self.virtual and not backend.describe().get("emulated"):
                raise InputError(
                    f"radio.backend = {name} does not say that it is emulated, so --virtual sends "
                    "nothing through it; have it use the URIs in scenario.radio, or leave out "
                    "--virtual"
                )
            yield backend

    @staticmethod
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
            clusters=scenario.array.clusters,
        )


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
        clusters=array.clusters,
    )


def _boards(family: type[RadioBackend], scenario: Scenario) -> Backend:
    check_radios(scenario)
    return family(scenario.radio, scenario.array.tx_antennas)


def _guarded(name: str, plugin: Callable[..., Backend]) -> Callable[[Scenario], Backend]:
    return lambda scenario: GuardedBackend(plugin(scenario), f"radio.backend = {name}")


BACKENDS: dict[str, Callable[[Scenario], Backend]] = {
    "emulator": _emulator,
    "pluto": partial(_boards, Pluto),
    "adrv9009": partial(_boards, Adrv9009),
}
