"""Several ZU11EG boards as one array: in step, or else silent."""

import numpy as np
import pytest

from hw import RadioError, RadioSettings, SettingError
from hw.radios import array, jesd204
from hw.radios.connection import Connection
from hw.radios.station import Station
from tests.hw.benches import (
    all_attributes,
    array_settings,
    attribute,
    backend_for,
    bench,
    board_of,
    lab_for,
    strongest,
    tone,
    with_device,
    write_profile,
)
from tests.hw.radios.test_shared_boards import changes

pytestmark = pytest.mark.usefixtures("libiio")

BOARDS = ("tx", "tx2")
PORTS = 8
NOISE = np.random.default_rng(1).normal(scale=0.05, size=(1, 250)).repeat(PORTS, axis=0)


@pytest.fixture
def quickly(no_waits, monkeypatch):
    monkeypatch.setattr(jesd204, "_CLOCK_PAUSE_S", 0)


def two_boards(**keys):
    keys = {"users": [{"device": "tx"}], "rx_gain_db": 15, "carrier_hz": 2.6e9} | keys
    keys["sample_rate_hz"] = 122.88e6
    return array_settings("zu11eg", **keys)


def on_air(lab):
    """All ports' samples, each with its port's gain and phase, from the first port's peak on."""
    emissions = [board_of(lab, name).emission() for name in BOARDS]
    if any(emission.is_silent for emission in emissions):
        return None
    samples = np.vstack([each.waveform * each.gains[:, None] for each in emissions])
    return np.roll(samples, -np.abs(samples[0]).argmax(), axis=1)


def holds_a_beam(lab, backend):
    """Whether all ports start together, and keep their phases from one waveform to the next."""
    sent = []
    for _ in range(2):
        backend.transmit(NOISE)
        sent.append(on_air(lab))
        if sent[-1] is None:
            return False
    return np.allclose(*sent) and np.allclose(np.abs(sent[0]), np.abs(sent[0][0]))


def is_safe(lab, name):
    """Powered down, or not started at all; and with no buffer, no tone, and no wait for a pulse."""
    board = board_of(lab, name)
    if board.tx.armed or board.buffers or board.tx.tones().any():
        return False
    return not any(port.chip.radiates(port) for port in board.ports)


def test_sixteen_ports_get_their_own_rows(quickly):
    with bench(array_settings(users=[{"device": "tx"}]), 16) as (lab, backend):
        backend.transmit(np.arange(1, 17)[:, None] * np.full(16, 1 / 64))
        rows = np.vstack([board_of(lab, name).emission().waveform for name in BOARDS])
        assert (rows[:, 0] * 64).tolist() == list(range(1, 17))
        assert all(board_of(lab, name).ports[7].tx_gain.value == -40 for name in BOARDS)
    assert all(is_safe(lab, name) for name in BOARDS)


def test_the_transmitters_may_have_any_names_and_the_last_may_have_idle_ports(quickly):
    devices = {name: {"board": "zu11eg"} for name in "abc"}
    radio = RadioSettings(
        transmitters=tuple("cab"), devices=devices, users=[{"device": "a"}], sample_rate_hz=30.72e6
    )
    with bench(radio, 9) as (lab, backend):
        backend.transmit(tone(0.1, 9, port=8))
        assert strongest(backend.receive(1000)[0].samples)[0] == pytest.approx(0.1)
        assert [lab.is_silent(name) for name in "cab"] == [True, True, False]
        assert [port.tx_off.value for port in board_of(lab, "b").ports] == [0, 1, 1, 1]


def works(lab):
    """All that the steps of the set-up and of the start are for."""
    for name in BOARDS:
        attribute(lab, name, "DEBUG pl_ddr_fifo_enable", "axi-adrv9009-tx-hpc").write("0")
    with backend_for(lab.radio, PORTS) as backend:
        boards = [board_of(lab, name) for name in BOARDS]
        if any(board.came_up_radiating for board in boards):
            return False
        if not all(is_safe(lab, name) for name in BOARDS):
            return False
        lab.inject("tx2", "missed-pulse")
        lab.inject("tx", "stray-pulse", after=2)
        if not holds_a_beam(lab, backend):
            return False
        backend.transmit(tone(0.1, PORTS, port=5))
        return strongest(backend.receive(1000)[0].samples)[1] > 38


def test_an_array_comes_up_in_step_with_the_waits_that_boards_need():
    with lab_for(two_boards(), PORTS) as lab:
        assert works(lab)


def without_writes_to(ending, text=None):
    """As if the backend neither wrote such attributes nor read them back."""

    def skip(monkeypatch):
        for method in ("send", "write"):
            real = getattr(Connection, method)

            def unless_skipped(self, name, value, *more, real=real, **keys):
                if not (name.endswith(ending) and text in (None, str(value))):
                    real(self, name, value, *more, **keys)

            monkeypatch.setattr(Connection, method, unless_skipped)

    return skip


def replacing(owner, name, value):
    return lambda monkeypatch: monkeypatch.setattr(owner, name, value)


def backwards(module, name):
    real = getattr(module, name)
    return replacing(module, name, lambda boards: real(boards[::-1]))


def without_expecting(arming):
    real = array._expect
    return replacing(array, "_expect", lambda *given: given[1] == arming or real(*given))


def set_up_without_the_second_silence(group):
    for station in group:
        station.prepare()
    if group[0].restarts:
        jesd204.restart(group)
    for station in group:
        station.finish_set_up()


SKIPPED = {
    "nothing": without_expecting(None),
    "zero the tones": without_writes_to("_scale"),
    "give the carrier": without_writes_to("trx-pll-lo-frequency_hz"),
    "put the clocks to sleep": without_writes_to("sleep_request", "1"),
    "restart the shared clock": without_writes_to("ext/sleep_request"),
    "wake the clocks": without_writes_to("sleep_request", "0"),
    "wake from the top down": backwards(jesd204, "_wake_clocks"),
    "start the state machines": without_writes_to("fsm_ctrl", "1"),
    "resume them": without_writes_to("fsm_resume"),
    "resume the primary last": backwards(jesd204, "_pass_stages"),
    "silence after the restart": replacing(
        array, "_set_up_on_one_clock", set_up_without_the_second_silence
    ),
    "switch tracking on again": without_writes_to("tracking_en"),
    "use the FIFO": without_writes_to("pl_ddr_fifo_enable"),
    "arm": without_writes_to("sync_start_enable", "arm"),
    "check before the pulse": without_expecting("arm"),
    "pulse": without_writes_to("sysref_request"),
    "check after the pulse": without_expecting("disarm"),
}


@pytest.mark.parametrize("step", SKIPPED)
def test_a_backend_that_skips_a_step_fails(step, quickly, monkeypatch):
    SKIPPED[step](monkeypatch)
    monkeypatch.setattr(Station, "restore", lambda _: None)  # It takes time, and is no such step.
    monkeypatch.setattr(jesd204, "_POLL_PAUSE_S", 0.1)
    radio = two_boards(timeout_s=0.3 if "resume" in step or "state" in step else 5, retries=1)
    with lab_for(radio, PORTS) as lab:
        try:
            outcome = works(lab)
        except RadioError:
            outcome = False
    assert outcome == (step == "nothing")


@pytest.mark.parametrize(
    ("fault", "message"),
    [("fsm-error", r"tx2 .* link down \(error -14"), ("fsm-stall", r"timeout_s: .*tx2 .* stopped")],
)
def test_a_state_machine_that_fails_ends_the_set_up_in_silence(
    fault, message, quickly, monkeypatch
):
    monkeypatch.setattr(jesd204, "_POLL_PAUSE_S", 0.1)
    with lab_for(two_boards(timeout_s=0.4, users=[{"device": "rx"}]), PORTS) as lab:
        lab.inject("tx2", fault, after=10)
        with pytest.raises(RadioError, match=message):
            backend_for(lab.radio, PORTS)
        assert all(is_safe(lab, name) for name in (*BOARDS, "rx"))


def test_boards_that_do_not_wait_for_each_other_are_refused(quickly):
    with lab_for(two_boards(), PORTS) as lab:
        board_of(lab).machine._joined = False
        with pytest.raises(RadioError, match="multi-SOM device tree"):
            backend_for(lab.radio, PORTS)
        assert all(is_safe(lab, name) for name in BOARDS)


def test_ctrl_c_while_the_clocks_sleep_leaves_them_awake(quickly, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(jesd204, "_wake_clocks", interrupt)
    with lab_for(two_boards(), PORTS) as lab:
        with pytest.raises(KeyboardInterrupt):
            backend_for(lab.radio, PORTS)
        for name in BOARDS:
            attributes = all_attributes(lab, name).items()
            assert {text for key, text in attributes if "sleep_request" in key} == {"0"}
            assert is_safe(lab, name)


def test_an_array_that_was_up_is_left_as_it_was_found(quickly):
    with lab_for(two_boards(), PORTS) as lab:
        backend_for(lab.radio, PORTS).close()
        attribute(lab, "tx2", "INPUT voltage1 quadrature_tracking_en").write("1")
        attribute(lab, "tx2", "INPUT voltage0 powerdown").write("1")
        before = {name: all_attributes(lab, name) for name in BOARDS}
        with backend_for(lab.radio.model_copy(update={"carrier_hz": 915e6}), PORTS) as backend:
            assert holds_a_beam(lab, backend)
        for name in BOARDS:
            assert changes(before[name], all_attributes(lab, name)) == set()


def test_the_boards_need_one_profile(quickly, tmp_path):
    profile = write_profile(tmp_path, 122880, 122880)
    with lab_for(two_boards(), PORTS) as lab:
        radio = with_device(lab.radio, "tx", profile=profile)
        with pytest.raises(SettingError, match="give them all the same profile"):
            backend_for(radio, PORTS)
        with backend_for(with_device(radio, "tx2", profile=profile), PORTS) as backend:
            assert holds_a_beam(lab, backend)
            assert board_of(lab, "tx2").tx.rate_hz == 122.88e6


def test_after_a_loss_no_burst_counts_until_the_next_sounding(quickly):
    with bench(two_boards(), PORTS) as (lab, backend):
        backend.transmit(NOISE)
        assert not backend.receive(100)[0].overflow
        for device, fault in (("tx", "restart"), ("tx2", "restart"), ("tx2", "drop")):
            lab.inject(device, fault)
            assert holds_a_beam(lab, backend)
            assert backend.receive(100)[0].overflow
            backend.next_block()
            assert not backend.receive(100)[0].overflow
        assert not any(board_of(lab, name).came_up_radiating for name in BOARDS)
    assert "until the next sounding" in backend.describe()["warnings"][0]


def test_a_board_that_restarted_or_ran_out_of_samples_is_brought_into_step_again(quickly):
    with bench(two_boards(), PORTS) as (lab, backend):
        lab.inject("tx2", "no-dds")  # It boots again.
        backend.stop()
        assert holds_a_beam(lab, backend)
        backend.transmit(NOISE)
        in_step = on_air(lab)
        lab.inject("tx2", "underflow")
        board_of(lab, "tx2").tx._delay(3)
        assert [backend.receive(100)[0].overflow for _ in range(2)] == [True, False]
        np.testing.assert_allclose(on_air(lab), in_step)


@pytest.mark.parametrize(
    ("device", "fault", "message"),
    [
        ("tx", "lost", r"devices\.tx "),
        ("tx2", "missed-pulse", "missed the array's start pulse"),
        ("tx", "stray-pulse", "started before"),
    ],
)
def test_a_fault_that_stays_silences_the_boards_before_any_close(device, fault, message, quickly):
    with bench(two_boards(retries=1), PORTS) as (lab, backend):
        backend.transmit(NOISE)
        lab.inject(device, fault, times=99)
        with pytest.raises(RadioError, match=message):
            backend.transmit(NOISE)
        assert all(is_safe(lab, name) for name in BOARDS if (name, fault) != (device, "lost"))
        assert lab.is_silent(device)


def test_the_other_board_is_silent_while_a_lost_one_is_awaited(quickly, monkeypatch):
    with bench(two_boards(retries=1), PORTS) as (lab, backend):
        backend.transmit(NOISE)
        lab.inject("tx2", "lost")
        at_retries, reconnect = [], backend._reconnect

        def spy(group):
            at_retries.append(is_safe(lab, "tx"))
            reconnect(group)

        monkeypatch.setattr(backend, "_reconnect", spy)
        with pytest.raises(RadioError, match=r"devices\.tx2 "):
            backend.transmit(NOISE)
        assert at_retries == [True]
        assert is_safe(lab, "tx") and lab.is_silent("tx2")


def test_a_board_that_fails_during_the_stop_does_not_keep_the_other_on(quickly, caplog):
    with bench(two_boards(), PORTS) as (lab, backend):
        backend.transmit(NOISE)
        lab.inject("tx", "lost")
        backend.close()
        assert is_safe(lab, "tx2")
    assert "may still be transmitting" in caplog.text
