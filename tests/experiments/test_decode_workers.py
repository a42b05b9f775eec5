"""One recording shared out among workers."""

import pickle
import shutil
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from baseband import InputError, decode_capture, detect, load_scenario, read_frames, run_link
from baseband.acquisition import search
from baseband.experiments.decode import groups, recording
from baseband.study.workers import Pool

CAPTURES = Path(__file__).parents[2] / "captures"


class ByPickle(Pool):
    """Does what a worker would, without the seconds that one takes to start."""

    def __init__(self):
        self.functions = set()

    def map(self, function, items):
        for item in items:
            self.functions.add(getattr(function, "func", function).__name__)
            work, argument = pickle.loads(pickle.dumps((function, item)))
            yield pickle.loads(pickle.dumps(work(argument)))


@pytest.fixture
def eager(monkeypatch):
    """Any recording is long enough for workers, and goes to them in small pieces."""
    monkeypatch.setattr(recording, "MIN_SAMPLES_FOR_WORKERS", 0)
    monkeypatch.setattr(groups, "_BATCH_VALUES", 1)
    monkeypatch.setattr(search, "_GROUP_BLOCKS", 1)
    monkeypatch.setattr("baseband.capture.survey._SPAN_SAMPLES", 1 << 15)


@pytest.mark.parametrize(
    ("name", "earlier"), [("run-1x2-ldpc", set()), ("loop-1x2", {"_blocks", "_search_blocks"})]
)
def test_every_pass_is_shared_and_the_result_is_that_of_one_worker(
    name, earlier, request, monkeypatch
):
    alone, pool = decode_capture(CAPTURES / name, workers=1), ByPickle()
    request.getfixturevalue("eager")
    monkeypatch.setattr(recording, "worker_pool", contextmanager(lambda _: iter([pool])))
    assert decode_capture(CAPTURES / name, workers=2).to_json() == alone.to_json()
    assert pool.functions == earlier | {"small_scores"}


def test_workers_give_an_adaptive_run_its_live_counts(tmp_path, eager, pdma, monkeypatch):
    monkeypatch.setattr(recording, "worker_pool", contextmanager(lambda _: iter([ByPickle()])))
    changes = ["adaptive.scheme=pdma", "channel.snr_db=15", "waveform.symbols=16"]
    live = run_link(load_scenario("near-far-1x2", changes), frames=3, record=tmp_path)
    decoded = pdma("decode", tmp_path, "--workers", 2, "--json").json
    assert sum(user.codewords for user in live.users) > 0
    assert decoded["frames"] == [frame.model_dump() for frame in live.frames]
    assert decoded["diagnostics"] == [each.model_dump() for each in live.diagnostics]


def test_a_short_recording_starts_no_process(monkeypatch):
    monkeypatch.delattr(subprocess, "Popen")
    monkeypatch.setattr(groups, "_BATCH_VALUES", 1)
    assert decode_capture(CAPTURES / "run-1x2-ldpc", workers=8).users[0].frames_found == 4


def test_a_checksum_tested_alongside_fails_before_anything_is_written(tmp_path):
    folder = shutil.copytree(CAPTURES / "run-1x2-ldpc", tmp_path / "run")
    with (folder / "run.sigmf-data").open("r+b") as file:
        file.write(b"other")
    with pytest.raises(InputError, match="checksum mismatch"):
        decode_capture(folder, workers=2, save_channel=tmp_path / "channel.npz")
    assert not (tmp_path / "channel.npz").exists()


@pytest.mark.parametrize("options", [[], ["--join"]])
def test_no_workers_is_refused(pdma, options):
    outcome = pdma("decode", CAPTURES / "run-2x3", "--workers", 0, *options)
    assert outcome.status == 2
    assert outcome.err.startswith("error: --workers must be from 1")


def test_each_frames_errors_and_evm_are_those_of_its_arrays():
    rows = {(row.frame, row.user): row for row in decode_capture(CAPTURES / "run-2x3").frames}
    for frame in read_frames(CAPTURES / "run-2x3"):
        model = frame.received, frame.channel, frame.weights, frame.noise_variance
        found, row = (
            detect(*model, frame.widths, frame.wanted, "ml"),
            rows.pop((frame.frame, frame.user)),
        )
        assert row.errors == np.bitwise_count(found.labels ^ frame.labels[:, frame.wanted]).sum()
        miss = np.mean(abs(found.symbols - frame.sent[:, frame.wanted]) ** 2)
        assert row.evm_db == pytest.approx(10 * np.log10(miss), abs=0.006)
    assert not rows


def test_work_that_cannot_be_sent_stays_in_this_process(eager, monkeypatch):
    lock = threading.Lock()

    def local_estimator(estimate, subcarriers, variance):
        with lock:
            return estimate

    pool = ByPickle()
    monkeypatch.setattr(recording, "worker_pool", contextmanager(lambda _: iter([pool])))
    result = decode_capture(CAPTURES / "loop-1x2", overrides={"link.estimator": local_estimator})
    assert result.users[0].frames_found
    assert "small_scores" not in pool.functions
