"""The doctor passes a bench only if a run works on it, whatever state the boards are in."""

import pytest

from baseband.errors import InputError, RunError
from baseband.experiments.doctor.diagnose import diagnose
from baseband.experiments.run import run_link
from baseband.link.bench import Bench
from baseband.scenario.loading import load_scenario
from hw import RadioError, SettingError
from hw.lab.faults import FIRMWARE_FAULTS
from hw.lab.tree import refusal
from tests.hw.benches import (  # noqa: F401
    attribute,
    board_of,
    brief_doctor,
    libiio,
    no_waits,
    second_address,
    with_device,
)

pytestmark = pytest.mark.usefixtures("libiio", "no_waits", "brief_doctor")

TX_CORE = "axi-adrv9009-tx-hpc"
# One board that listens to itself, or two as an array.
PLUTO = {"waveform.symbols": 4, "waveform.sounding_interval": 4}
ADRV9009 = PLUTO | {"radio.devices.tx.board": "adrv9009", "radio.sample_rate_hz": 122.88e6}
ARRAY = ADRV9009 | {
    "radio.devices.tx.board": "zu11eg",
    "radio.devices.tx2.board": "zu11eg",
    "radio.transmitters": ["tx", "tx2"],
    "array.tx_antennas": 5,
}


@pytest.fixture(autouse=True)
def _no_clock_pauses(monkeypatch):
    monkeypatch.setattr("hw.radios.jesd204._CLOCK_PAUSE_S", 0)


def run_works(scenario):
    try:
        result = run_link(scenario, frames=1)
    except (InputError, RunError, RadioError, SettingError):
        return False
    return all(user.frames_found and user.ber < 1e-2 for user in result.users)


def verdicts(keys, stage, asked=None):
    """The doctor's failures, without and with --transmit, and whether a run works.

    Args:
        asked: Keys of the doctor's and the run's scenario that the lab was not built with.
    """
    scenario = load_scenario("pluto-1x2", keys)
    with Bench.open_lab(scenario) as lab:
        on_lab = load_scenario(scenario.model_copy(update={"radio": lab.radio}), asked)
        stage(lab)
        reading = diagnose(on_lab)
        works = run_works(on_lab)
        stage(lab)
        sending = diagnose(on_lab, transmit=True)
    assert sending.ready == works
    failures = " ".join(each.detail for each in reading.findings if each.status == "failed")
    assert bool(failures) != works
    return failures


LINK_DOWN = "JESD204 link down (error -14"
# A bench, its lasting faults, and what the doctor says if they stop a run.
FIRMWARE = [
    (PLUTO, ["no-dds", "no-serial", "antsdr", "tdd-resets-tx"], ""),
    (PLUTO, ["no-tdd"], ""),
    (ADRV9009, ["no-dds", "no-serial", "no-fsm", "no-ext-sync"], ""),
    (ADRV9009, ["jesd-down"], LINK_DOWN),
    (ARRAY, ["jesd-down"], LINK_DOWN),
    (ARRAY, ["no-fsm"], "has no JESD204 state machine"),
    (ARRAY, ["no-ext-sync"], "has no DAC that waits for a start pulse"),
]


@pytest.mark.parametrize(("keys", "faults", "cause"), FIRMWARE)
def test_each_kind_of_firmware(keys, faults, cause):
    def stage(lab):
        for fault in faults:
            lab.inject(lab.radio.transmitters[-1], fault)

    failures = verdicts(keys, stage)
    assert cause in failures
    assert bool(failures) == bool(cause)


def test_no_kind_of_firmware_is_left_out():
    assert {fault for _, faults, _ in FIRMWARE for fault in faults} == set(FIRMWARE_FAULTS)


def other_values(attr):
    """What another program could write to an attribute: every word, switch and divided rate."""
    shown = attr.show(attr.value)
    if attr.choices:
        return [word for word in attr.choices.split() if word != shown]
    if shown in ("0", "1"):
        return [str(1 - int(shown)), "1 0 0", "1 0 0 0"]
    return [f"{float(shown.split()[0]) / 8:.10g}"] if shown[:1].isdigit() else []


def change_everything(lab):
    """Move every attribute of every board that takes another value, but leave the chips up."""
    for name in lab.radio.devices:
        for device in board_of(lab, name).devices:
            for key, attr in (pair for attrs in device.attrs.values() for pair in attrs.items()):
                if attr.parse is None or key.startswith(("jesd204", "sleep", "direct", "filter_")):
                    continue
                for text in other_values(attr):
                    try:
                        attr.write(text)
                        break
                    except OSError:
                        continue


@pytest.mark.parametrize("keys", [PLUTO, ADRV9009, ARRAY], ids=["pluto", "adrv9009", "array"])
def test_a_run_sets_all_that_another_program_can_leave(keys):
    assert verdicts(keys, change_everything) == ""


def unreadable(lab):
    def refuse(_):
        raise refusal()

    attribute(lab, "tx", "ensm_mode").show = refuse


def armed_for_good(lab):
    lab.inject("tx", "no-ext-sync")
    arming = attribute(lab, "tx", "sync_start_enable", TX_CORE)
    board_of(lab).tx.armed, arming.written = True, lambda: None


def with_fifo(lab):
    attribute(lab, "tx", "DEBUG pl_ddr_fifo_enable", TX_CORE).write("1")


def without_a_gain(lab):
    board_of(lab).xml = board_of(lab).xml.replace(b'"hardwaregain"', b'"other"')


def as_booted(_):
    pass


SIX_PORTS = {
    "radio.devices.tx.board": "zu11eg-fmcomms8",
    "radio.users": [{"device": "tx", "ports": ports} for ports in ([1, 2, 3], [4, 5, 6])],
    "array.rx_antennas": 3,
    "array.tx_antennas": 3,
}


@pytest.mark.parametrize(
    ("keys", "stage", "asked", "cause"),
    [
        (PLUTO, as_booted, {"radio.carrier_hz": 5.8e9}, "choose from 325 to 3800 MHz"),
        (PLUTO, as_booted, {"radio.rx_gain_db": 72}, "choose from -3 to 71 dB"),
        (PLUTO, unreadable, None, "will not give ad9361-phy/ensm_mode"),
        (PLUTO, without_a_gain, None, "has no ad9361-phy/out_voltage0_hardwaregain"),
        (ADRV9009, as_booted, {"radio.sample_rate_hz": 20e6}, "does not divide"),
        (ARRAY, as_booted, {"radio.sample_rate_hz": 20e6}, "does not divide"),
        (ADRV9009, with_fifo, {"radio.sample_rate_hz": 0.96e6}, "can send 262,144 samples"),
        (ADRV9009, armed_for_good, None, "cannot be disarmed"),
        (ADRV9009 | SIX_PORTS, as_booted, None, "its DMA carries only 5"),
    ],
)
def test_a_limit_that_only_the_board_knows_fails_without_transmitting(keys, stage, asked, cause):
    assert cause in verdicts(keys, stage, asked)


def test_an_array_that_waits_for_its_start_after_a_boot_is_in_order():
    result = diagnose("adrv9009-16x3x5", virtual=True)
    assert {finding.status for finding in result.findings} == {"ok", "skipped"}
    assert len(result.radios) == 7


def test_one_board_under_two_addresses_fails():
    scenario = load_scenario("near-far-1x2")
    first, second = list(scenario.radio.devices)[1:]
    with Bench.open_lab(scenario) as lab, second_address(lab, first) as uri:
        radio = with_device(lab.radio, second, uri=uri)
        result = diagnose(scenario.model_copy(update={"radio": radio}))
    assert result.ready is False
    assert any("are one board" in finding.detail for finding in result.findings)
