"""From a scenario to the backend that it names."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from baseband.errors import InputError
from baseband.scenario.schema import Scenario, layout_of
from baseband.waveform.transmitter import dac_scale
from hw.backend import Backend
from hw.emulator.backend import Emulator
from hw.lab import VirtualLab, virtual_lab
from hw.radios import Adrv9009, Pluto
from hw.radios.checks import check_bench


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
        virtual: Use the radio backend on a virtual lab, whatever backend and URIs are named.
    """
    array = scenario.array
    with ExitStack() as stack:
        radio = stack.enter_context(open_lab(scenario)).radio if virtual else scenario.radio
        backend: Backend
        if radio.backend == "emulator":
            backend = Emulator(
                array.tx_antennas,
                array.users,
                array.rx_antennas,
                channel=scenario.channel,
                impairments=scenario.impairments,
                radio=radio,
                reference_power=reference_power(scenario),
                seed=scenario.seed,
            )
        else:
            check_radios(scenario)
            backend = (Pluto if radio.backend == "pluto" else Adrv9009)(radio, array.tx_antennas)
        yield stack.enter_context(backend)
