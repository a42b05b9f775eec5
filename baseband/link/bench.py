"""What carries a command's samples: the emulator, radios, the virtual lab or a plug-in."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Self

from baseband.link.checks import check_waveform_link
from baseband.notices import Notice
from baseband.scenario.backends import backend_kind, open_backend
from baseband.scenario.schema import Scenario
from baseband.scenario.usage import Command
from hw.backend import Backend


@dataclass(frozen=True)
class Bench:
    """A scenario's ``radio.backend`` and ``--virtual``, resolved once where a command starts.

    Attributes:
        emulator: It is the emulator, with the scenario's channel and impairments.
        boards: It drives the boards of ``radio.devices``. Of a plug-in, neither is known.
        virtual: Those boards are the virtual lab's, whatever URIs the scenario names.
    """

    emulator: bool
    boards: bool
    virtual: bool

    @classmethod
    def of(cls, scenario: Scenario, virtual: bool = False) -> Self:
        """The bench that a scenario names. Nothing is opened."""
        kind = backend_kind(scenario.radio.backend, virtual)
        return cls(kind.emulator, kind.boards, virtual)

    def check(self, scenario: Scenario, command: Command = "run") -> list[Notice]:
        """Refuse a link that cannot run on this bench, and return its warnings."""
        return check_waveform_link(scenario, virtual=self.virtual, command=command)  # type: ignore

    def open(self, scenario: Scenario) -> AbstractContextManager[Backend]:
        """The backend, which is silent and closed again after the ``with`` block."""
        return open_backend(scenario, self.virtual)
