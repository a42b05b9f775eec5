import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from baseband import run_link
from baseband.link.arq import MOST_TRIES, ArqQueue, Reassembler

LINK = ("run", "pluto-1x2", "--set", "pattern.power=fixed-ratio")


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.bin").write_bytes(np.random.default_rng(1).bytes(3000))
    return tmp_path


def files_in(folder):
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
    )


@given(st.binary(max_size=300), st.integers(1, 7))
def test_segments_of_changing_sizes_rebuild_a_file_through_losses(content, count):
    queue, reassembler, rng = ArqQueue(content), Reassembler(), np.random.default_rng(count)
    for _ in range(2000):
        sizes = rng.integers(64, 500, count).tolist()
        frame = queue.next_frame(sizes)
        assert [len(segment) for segment in frame] == sizes
        for segment in frame:
            queue.acknowledge(reassembler.take(segment[None]) if rng.random() < 0.6 else [])
        if queue.acknowledged == queue.total:
            break
    assert reassembler.content() == content
    assert queue.lost_bytes() == []


def test_the_lost_bytes_are_those_of_the_lost_segments():
    queue, reassembler, sizes = ArqQueue(bytes(100)), Reassembler(), [8 * (4 + 20)] * 6
    # The 40 bytes of the header fill two segments.
    queue.acknowledge(reassembler.take(np.array(queue.next_frame(sizes))[[0, 2, 4]]))
    assert queue.lost_bytes() == [(20, 40), (60, 100)]
    assert reassembler.content() is None
    offsets = [int.from_bytes(np.packbits(each[:32])) for each in queue.next_frame(sizes)]
    assert (offsets, queue.resent) == ([20, 60, 100, 120, 20, 60], 3)


def test_a_wrong_block_that_passes_its_crc_is_never_written(pdma, here, monkeypatch):
    def take_damaged(reassembler, blocks, take=Reassembler.take):
        blocks = blocks.copy()
        blocks[-1, -9] ^= 1
        return take(reassembler, blocks)

    monkeypatch.setattr(Reassembler, "take", take_damaged)
    outcome = pdma(*LINK, "--send", "1=a.bin", "--out", "out")
    assert (outcome.status, files_in(here / "out")) == (1, [])
    assert "SHA-256" in outcome.err


def test_equal_names_empty_files_and_zeros_arrive(pdma, here):
    contents = {1: b"", 2: bytes(2000), 3: b"text\r\n"}
    sends = []
    for user, content in contents.items():
        (here / f"from {user}").mkdir()
        (here / f"from {user}" / "a=b").write_bytes(content)
        sends += ["--send", f"{user}=from {user}/a=b"]
    outcome = pdma("run", *sends, "--out", "out", "--json")
    assert (outcome.status, outcome.json["scenario"]["link"]["code"]) == (0, "ldpc")
    assert files_in(here / "out") == [f"user{user}/a=b" for user in contents]
    for file, content in zip(outcome.json["files"], contents.values(), strict=True):
        assert (here / file["path"]).read_bytes() == content


@pytest.mark.parametrize("streams", ["shared", "independent"])
def test_lost_blocks_are_resent_through_fades(here, streams):
    scenario = {
        "array": {"tx_antennas": 2, "rx_antennas": 1, "beams": 2, "users": 3},
        "pattern": {"streams": streams},
        "link": {"detector": "ml"},
        "channel": {"snr_db": 12},
    }
    result = run_link(scenario, send={2: "a.bin"}, out="out")
    assert result.failure is None
    assert result.files[0].blocks_resent > 0
    assert (here / "out/user2/a.bin").read_bytes() == (here / "a.bin").read_bytes()


def test_a_user_out_of_reach_is_given_up_and_the_other_still_gets_its_file(pdma, here):
    weak = ("--set", "channel.snr_db=8", "--set", "link.code_rate=[0.4, 0.9]")
    weak += ("--set", "waveform.symbols=11", "--set", "waveform.sounding_interval=100")
    outcome = pdma(*LINK, *weak, "--send", "1=a.bin", "--send", "2=a.bin", "--out", "out", "--json")
    assert (outcome.status, files_in(here / "out")) == (1, ["user1/a.bin"])
    assert outcome.json["users"][1]["frames_found"] == MOST_TRIES
    assert outcome.json["files"][1]["lost_bytes"] == [[0, 3000]]
    assert "user 2, who lacks 3000 of its 3000 bytes" in outcome.err


def test_a_user_who_gets_no_power_is_told_so(pdma, here):
    policy = ("--set", "pattern.power=sum-rate", "--set", "waveform.symbols=11")
    policy += ("--set", "waveform.sounding_interval=100")
    outcome = pdma(*LINK, *policy, "--send", "1=a.bin", "--send", "2=a.bin", "--out", "out")
    assert (outcome.status, len(files_in(here / "out"))) == (1, 1)
    assert f"nothing for {MOST_TRIES} frames" in outcome.err
    assert "not delivered" in outcome.out


def test_a_limit_on_frames_ends_the_transfer_and_spares_an_older_file(pdma, here):
    old = here / "out/user1/a.bin"
    old.parent.mkdir(parents=True)
    old.write_text("old")
    send = (*LINK, "--send", "1=a.bin", "--out", "out")
    refused, cut = pdma(*send), pdma(*send, "--overwrite", "--frames", 1)
    assert (refused.status, cut.status, old.read_text()) == (2, 1, "old")
    assert "--overwrite" in refused.err
    assert "--frames" in cut.err
    assert pdma(*send, "--overwrite").status == 0
    assert old.read_bytes() == (here / "a.bin").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--send a.bin --out out", "USER=FILE"),
        ("--send 0=a.bin --out out", "no user 0"),
        ("--send 1=a.bin --send 3=a.bin --out out", "no user 3"),
        ("--send 1=a.bin --send 1=a.bin --out out", "twice"),
        ("--send 1=absent --out out", "absent"),
        ("--send 1=. --out out", "path of a file"),
        ("--send 1=a.bin", "--out"),
        ("--out out", "--send"),
        ("--send 1=a.bin --out a.bin", "is a file"),
        ("--send 1=a.bin --out out --record recording", "--record"),
        ("--send 1=a.bin --out out --set waveform.symbols=1 --set link.code_rate=0.3", "symbols"),
    ],
)
def test_bad_requests_are_refused_and_leave_nothing(pdma, here, arguments, message):
    outcome = pdma(*LINK, *arguments.split())
    assert (outcome.status, [path.name for path in here.iterdir()]) == (2, ["a.bin"])
    assert message in outcome.err
