"""A round on radios: few commands, all boards at once, and scoring while a frame is in flight."""

import signal
import threading
from collections import Counter

import pytest

from baseband import RunError, decode_capture, load_scenario, run_link
from baseband.link.bench import Bench
from baseband.link.loop import Link
from baseband.link.scoring import Scorer, frame_result
from hw import Pluto
from hw.lab.pace import Pace
from tests.hw.benches import array_settings, bench, tone

pytestmark = pytest.mark.usefixtures("libiio")

SHORT = {"waveform.symbols": 4, "waveform.sounding_interval": 2, "pattern.power": "fixed-ratio"}
# Only a test that fails waits this long.
PATIENCE_S = 20


class Hook(Pace):
    """Calls ``action`` before a board answers ``command``."""

    def __init__(self, command, action):
        super().__init__()
        self.command, self.action = command, action

    def wait(self, command, *_):
        if command == self.command:
            self.action()


def on_lab(scenario, lab):
    return scenario.model_copy(update={"radio": lab.radio})


def test_a_sounding_and_a_frame_on_four_plutos_take_48_commands():
    scenario = load_scenario("pluto-2x3", SHORT | {"waveform.sounding_interval": 1})
    with Bench.open_lab(scenario) as lab, Pluto(lab.radio, 2) as backend:
        link = Link(scenario, backend)
        link.step()
        for server in lab._servers.values():
            server.pace = Pace()
        link.step()
        commands = {name: server.pace.commands.copy() for name, server in lab._servers.items()}
    # Each board has one buffer for a frame. Its flag is cleared, and then addressed and read.
    either = Counter(OPEN=2, CLOSE=2, WRITE=4, READ=2)
    assert commands.pop("tx") == either + Counter(WRITEBUF=2)
    assert list(commands.values()) == [either + Counter(READBUF=2)] * 3


def test_the_lab_waits_for_what_is_left_of_a_delay(monkeypatch):
    slept = []
    monkeypatch.setattr("hw.lab.pace.time.sleep", slept.append)
    monkeypatch.setattr("hw.lab.pace.time.perf_counter", lambda: 102)
    pace = Pace(command_s=1, buffer_s=10, byte_s=0.5)
    for command, sample_bytes in (("OPEN", 0), ("READBUF", 8), ("READBUF", 8)):
        pace.wait(command, sample_bytes, asked_s=100)
    assert (slept, pace.computing_s) == ([13, 3], 1)


@pytest.mark.usefixtures("no_waits")
def test_all_boards_of_an_array_are_loaded_and_read_at_the_same_time():
    radio = array_settings("zu11eg", users=[{"device": "rx"}, {"device": "tx2"}], rx_gain_db=10)
    both = threading.Barrier(2, timeout=PATIENCE_S)
    with bench(radio, 8) as (lab, backend):
        for name in ("tx", "tx2"):
            lab._servers[name].pace = Hook("WRITEBUF", both.wait)
        backend.transmit(tone(tx_ports=8))
        for name in ("rx", "tx2"):
            lab._servers[name].pace = Hook("READBUF", both.wait)
        backend.receive(100)
        assert backend.describe()["reconnections"] == 0


@pytest.mark.parametrize("virtual", [False, True])
def test_scores_do_not_depend_on_the_second_thread(virtual, monkeypatch):
    """The adaptive link's plans follow its acknowledgements, which come as late as they may."""
    keys = {"adaptive.scheme": "sdma", "channel.snr_db": 15, "waveform.sounding_interval": 2}
    scenario = load_scenario("pluto-2x3", keys | {"waveform.symbols": 16})
    score, sent = Scorer.score_frames, threading.Condition()

    def run(in_flight):
        rows, frames_on_air = [], []
        with Bench.of(scenario, virtual).open(scenario) as backend:
            link = Link(scenario, backend)
            assert link._scores_in_flight == virtual
            link._scores_in_flight, send = in_flight, link.port.send

            def noted_send(frame, header):
                send(frame, header)
                with sent:
                    frames_on_air.append(None if header.sounding else header.number)
                    sent.notify_all()

            def late_score(scorer, frames, *rest):
                number = frames[0].sync.header.number
                with sent:
                    assert sent.wait_for(
                        lambda: frames_on_air[-1] != number or number == 5, PATIENCE_S
                    )
                return score(scorer, frames, *rest)

            link.port.send = noted_send
            monkeypatch.setattr(Scorer, "score_frames", late_score if in_flight else score)
            link.run(6, lambda scores: rows.extend(map(frame_result, scores)))
        return rows, link.transmitter.margins_db()

    in_turn = run(in_flight=False)
    assert sum(row.codewords or 0 for row in in_turn[0]) > 0
    assert run(in_flight=True) == in_turn


def test_a_plugin_stays_on_the_callers_thread():
    threads = set()

    def detector(*arguments):
        threads.add(threading.current_thread())
        raise ArithmeticError

    scenario = load_scenario("pluto-1x2", {"waveform.symbols": 8, "link.detector": detector})
    with pytest.raises(Exception, match="ArithmeticError"):
        run_link(scenario, frames=2, virtual=True)
    assert threads == {threading.current_thread()}


@pytest.mark.parametrize("ending", ["ctrl-c", "lost board", "error in scoring"])
def test_a_run_that_is_cut_short_is_silent_and_keeps_its_frames(ending, tmp_path, monkeypatch):
    """It strikes at the fourth frame, while the third is still being scored."""
    scenario = load_scenario("pluto-2x3", SHORT | {"radio.retries": 0, "radio.rx_gain_db": 30})
    struck, score, send = threading.Event(), Scorer.score_frames, Pluto.transmit
    transmissions = []

    def strike():
        if not struck.is_set() and ending == "ctrl-c":
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        struck.set()

    def counted_transmit(backend, samples):
        transmissions.append(send(backend, samples))
        if len(transmissions) == 6:  # two soundings and four frames
            lab._servers["rx2"].pace = Hook("OPEN", strike)
            if ending == "lost board":
                lab.inject("rx2", "lost")

    def slow_score(scorer, frames, *rest):
        if frames[0].sync.header.number == 2:
            assert struck.wait(PATIENCE_S)
        if frames[0].sync.header.number == 3:
            raise RunError("cannot score")
        return score(scorer, frames, *rest)

    monkeypatch.setattr(Pluto, "transmit", counted_transmit)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with Bench.open_lab(scenario) as lab, monkeypatch.context() as patch:
            patch.setattr(Scorer, "score_frames", slow_score)
            with pytest.raises(KeyboardInterrupt if ending == "ctrl-c" else RunError) as caught:
                run_link(on_lab(scenario, lab), frames=4, record=tmp_path)
            assert all(lab.is_silent(name) for name in lab._servers)
    finally:
        signal.signal(signal.SIGINT, before)
    live = caught.value.result
    assert [user.frames_found for user in live.users] == [3] * 3
    recorded = decode_capture(tmp_path, workers=1).frames
    assert len(recorded) == 3 * (4 if ending == "error in scoring" else 3)
    errors = {(row.frame, row.user): row.errors for row in recorded}
    assert all(errors[row.frame, row.user] == row.errors for row in live.frames)
    assert not any(each.name.startswith(("radio", "scoring")) for each in threading.enumerate())
