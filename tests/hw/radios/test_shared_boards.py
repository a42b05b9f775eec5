"""State that other programs leave on a board, and state that we leave for them."""

from contextlib import nullcontext

import numpy as np
import pytest

from hw import RadioError
from hw.lab.tree import refusal
from tests.hw.benches import (
    all_attributes,
    attribute,
    backend_for,
    bench,
    board_of,
    lab_for,
    settings,
    strongest,
    tone,
)

pytestmark = pytest.mark.usefixtures("libiio")

LEFT_BEHIND = [
    ("pluto", "rx", {"OUTPUT altvoltage0 powerdown": "1"}),
    ("pluto", "rx", {"OUTPUT altvoltage0 external": "1"}),
    ("pluto", "tx", {"OUTPUT altvoltage1 external": "1"}),
    ("pluto", "rx", {"ensm_mode": "alert"}),
    ("pluto", "tx", {"ensm_mode": "sleep"}),
    ("pluto", "rx", {"INPUT voltage0 rf_port_select": "TX_MONITOR1"}),
    ("pluto", "tx", {"OUTPUT voltage0 rf_port_select": "B"}),
    ("pluto", "rx", {"DEBUG loopback": "1"}),
    ("pluto", "rx", {"DEBUG bist_prbs": "2"}),
    ("pluto", "tx", {"DEBUG bist_tone": "1 0 0 0"}),
    ("pluto", "rx", {"INPUT voltage0 quadrature_tracking_en": "0"}),
    ("pluto", "rx", {"INPUT voltage0 bb_dc_offset_tracking_en": "0"}),
    ("adrv9009", "tx", {"ensm_mode": "radio_off"}),
    ("adrv9009", "rx", {"radio_pinctrl_en": "1"}),
    ("adrv9009", "rx", {"OUTPUT altvoltage0 frequency_hopping_mode_enable": "1"}),
    ("adrv9009", "rx", {"DEBUG bist_framer_a_loopback": "1"}),
    ("adrv9009", "rx", {"DEBUG bist_framer_a_prbs": "3"}),
    ("adrv9009", "tx", {"DEBUG bist_tone": "1 1000 1000"}),
    ("adrv9009", "rx", {"INPUT voltage0 quadrature_tracking_en": "0"}),
    (
        "adrv9009",
        "rx",
        {f"INPUT voltage{n} powerdown": off for n, off in enumerate(("1", "1", "0"))},
    ),
]


def leave(lab, device, state):
    for address, text in state.items():
        attribute(lab, device, address).write(text)


def is_clean(backend):
    """Whether a tone arrives where it was sent, at the lab's SNR and with no DC."""
    backend.transmit(tone(0.1))
    samples = backend.receive(2000)[0].samples
    if not samples.std() or abs(samples.mean()) > 0.01 * samples.std():
        return False
    return strongest(samples) == (pytest.approx(0.1), pytest.approx(40, abs=1))


@pytest.mark.parametrize("board", ["pluto", "adrv9009"])
def test_what_would_spoil_the_link_is_undone(board):
    """All states are left at once. Then each state alone is shown to spoil the link."""
    states = [(device, state) for kind, device, state in LEFT_BEHIND if kind == board]
    with lab_for(settings(board)) as lab:
        for device, state in states:
            leave(lab, device, state)
        with backend_for(lab.radio) as backend:
            for device, state in states:
                assert is_clean(backend)
                good = [
                    (attribute(lab, device, key), attribute(lab, device, key).value)
                    for key in state
                ]
                leave(lab, device, state)
                assert not is_clean(backend), state
                for attr, value in good:
                    attr.value = value


@pytest.mark.parametrize(("device", "kind"), [("rx", "INPUT"), ("tx", "OUTPUT")])
def test_a_correction_left_in_the_fpga_is_undone(device, kind):
    with lab_for(settings()) as lab:
        scale = getattr(board_of(lab, device), device).attrs[f"{kind} voltage1"]
        scale["calibscale"].write("0.5")
        with backend_for(lab.radio) as backend:
            assert is_clean(backend)
            scale["calibscale"].write("0.5")
            assert not is_clean(backend)


def refuse(_):
    raise refusal()


def test_state_that_cannot_be_undone_is_an_error_only_if_the_link_cannot_work():
    with lab_for(settings()) as lab:
        leave(lab, "rx", {"calib_mode": "manual"})
        attribute(lab, "rx", "calib_mode").parse = refuse
        with backend_for(lab.radio) as backend:
            assert is_clean(backend)
        assert "calib_mode" in backend.describe()["warnings"][0]
        leave(lab, "rx", {"ensm_mode": "alert"})
        attribute(lab, "rx", "ensm_mode").parse = refuse
        with pytest.raises(RadioError, match=r"devices\.rx .*ensm_mode .*restart"):
            backend_for(lab.radio)


def test_firmware_that_lacks_an_attribute_still_works():
    with lab_for(settings()) as lab:
        silicon = board_of(lab, "rx")
        silicon.xml = silicon.xml.replace(b'<debug-attribute name="bist_prbs" />', b"")
        silicon.devices[0].attrs["DEBUG"]["bist_prbs"].show = refuse
        with backend_for(lab.radio) as backend:
            assert is_clean(backend)


def changes(before, after):
    """What differs, apart from a silent transmitter and a gain that the chip itself moves."""
    changed = {key for key in before if before[key] != after[key]}
    silent = {
        (device, kind, channel, name)
        for device, kind, channel, name in changed
        if (kind == "OUTPUT" and name in ("hardwaregain", "scale", "powerdown"))
        or (
            name == "hardwaregain"
            and before[device, kind, channel, "gain_control_mode"] != "manual"
        )
        or name == "multichip_sync"
    }
    return changed - {key for key in silent if key[2:] != ("altvoltage0", "powerdown")}


@pytest.mark.parametrize("ending", ["close", "error", "lost link"])
def test_a_pluto_is_left_as_it_was_found_but_silent(libiio, ending):
    with lab_for(settings(carrier_hz=915e6, sample_rate_hz=1e6)) as lab:
        other = libiio[1].Pluto(lab.radio.devices["rx"].uri)
        other.sample_rate, other.rx_dec8_filter_en, other.loopback = 8_000_000, True, 1
        other.gain_control_mode_chan0, other.rx_hardwaregain_chan0 = "manual", 17
        leave(lab, "rx", {"OUTPUT altvoltage0 powerdown": "1", "ensm_mode": "alert"})
        before = {name: all_attributes(lab, name) for name in ("tx", "rx")}
        with pytest.raises(ZeroDivisionError) if ending == "error" else nullcontext():  # noqa: SIM117
            with backend_for(lab.radio) as backend:
                assert is_clean(backend)
                assert board_of(lab, "rx").rx.kernel_buffers == 1
                if ending == "lost link":
                    lab._servers["rx"].hang_up()
                if ending == "error":
                    raise ZeroDivisionError
        for name in before:
            assert changes(before[name], all_attributes(lab, name)) == set()
            assert board_of(lab, name).rx.kernel_buffers == 4
            assert board_of(lab, name).ports[0].tx_off.value == 1
        assert backend.describe()["devices"]["rx"]["carrier_hz"] == 915e6


def test_an_adrv9009_is_left_as_it_was_found_but_silent():
    with lab_for(settings("zu11eg", carrier_hz=5.8e9)) as lab:
        leave(lab, "rx", LEFT_BEHIND[-1][2] | {"ensm_mode": "radio_off"})
        leave(lab, "rx", {"INPUT voltage0 gain_control_mode": "manual"})
        leave(lab, "rx", {"INPUT voltage0 hardwaregain": "0.5"})
        before = all_attributes(lab, "rx")
        with backend_for(lab.radio) as backend:
            assert is_clean(backend)
        assert changes(before, all_attributes(lab, "rx")) == set()
        assert all(chip.synchronised for chip in board_of(lab, "rx").chips)


def test_a_test_tone_is_not_switched_on_again():
    with lab_for(settings()) as lab:
        leave(lab, "tx", {"DEBUG bist_tone": "1 0 0 0", "DEBUG bist_prbs": "1"})
        backend_for(lab.radio).close()
        assert not np.any(board_of(lab).emission().waveform)


def test_a_setting_that_cannot_be_put_back_is_named_and_the_rest_still_are(caplog):
    with bench(settings(carrier_hz=915e6)) as (lab, backend):
        attribute(lab, "rx", "OUTPUT altvoltage0 frequency").parse = refuse
        backend.close()
        assert board_of(lab, "rx").chips[0].rx_rate.value == 30.72e6
    assert "out_altvoltage0_frequency" in caplog.text
