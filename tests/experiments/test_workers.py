import math
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from baseband.detection.detect import detect
from baseband.errors import InputError, RunError
from baseband.experiments import workers
from baseband.experiments.ber.sweep import ber_sweep
from baseband.scenario.loading import load_scenario
from baseband.study.workers import worker_pool


def test_local_workers_keep_order_pass_on_errors_and_are_replaced():
    with worker_pool(2) as pool:
        assert list(pool.map(math.factorial, range(30))) == [math.factorial(n) for n in range(30)]
        with pytest.raises(FileNotFoundError):
            list(pool.map(os.stat, ["no such file"]))
        first = set(pool.map(eval, ["__import__('os').getpid()"] * 8))
        for pid in first:
            os.kill(pid, signal.SIGKILL)
        second = set(pool.map(eval, ["__import__('os').getpid()"] * 8))
        assert not second & (first | {os.getpid()})
        with pytest.raises(RunError, match="died 3 times"):
            list(pool.map(os._exit, [1]))
    for pid in second:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_the_caller_shares_the_work_with_a_child_that_started_early():
    pid = "__import__('time').sleep(0.01) or __import__('os').getpid()"
    seen = set()
    with workers.starting_early("math", 2), worker_pool(2) as pool:
        (early,) = workers._early
        for each in pool.share(eval, [pid] * 6000):
            seen.add(each)
            if len(seen) == 2:
                break
        assert seen == {os.getpid(), early.pid}
        assert list(pool.share(math.factorial, range(30))) == [math.factorial(n) for n in range(30)]
        answers = pool.share(math.sqrt, [4, 9, -1, 16])
        assert (next(answers), next(answers)) == (2, 3)
        with pytest.raises(ValueError, match="domain"):
            next(answers)
    assert early.poll() is not None


def test_a_child_that_found_no_work_is_ended():
    with workers.starting_early("math", 2):
        (early,) = workers._early
    assert early.poll() is not None


def test_on_windows_children_get_a_process_group_of_their_own(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(subprocess, "Popen", lambda _, **options: options)
    options = workers._spawn()
    assert options["creationflags"] == 0x200 and "start_new_session" not in options


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "from 1 to"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "give one"),
        ({"scheduler": " "}, "is empty"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message), worker_pool(**options):
        pass


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(RunError, match="no Dask scheduler"), worker_pool(scheduler=address):
            pass


def test_without_dask_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"dask\[distributed\]"), worker_pool(scheduler="x"):
        pass


def counts(result):
    return [point.model_dump(exclude={"seconds"}) for point in result.points]


def test_a_dask_cluster_gives_the_same_counts_though_a_worker_is_killed(tmp_path):
    from distributed import LocalCluster

    def detector(*arguments):
        return detect(*arguments)

    (tmp_path / "lab.py").write_text("from baseband import zf_beams")
    own = {"pattern.beamformer": f"{tmp_path}/lab.py:zf_beams", "link.detector": detector}
    job = {
        "scenario": load_scenario("paper-3x7", own),
        "snr_db": "10:30:5",
        "max_vectors": 1_500_000,
    }
    alone = ber_sweep(**job, workers=1)
    assert {point.stop for point in alone.points} == {"precision", "budget"}
    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **quiet) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"]
        command += ["--dashboard-address=127.0.0.1:0", f"--local-directory={tmp_path}"]
        root = Path(__file__).parents[2]
        children = [
            subprocess.Popen(command, cwd=root, stderr=subprocess.DEVNULL) for _ in range(2)
        ]
        try:
            cluster.wait_for_workers(2, timeout=120)

            def kill_midway(done, total):
                (tmp_path / "lab.py").unlink(missing_ok=True)  # workers need no copy of their own
                if done > total / 3:
                    children[0].kill()

            shared = ber_sweep(**job, scheduler=cluster.scheduler_address, progress=kill_midway)
            assert (children[0].wait(10), children[1].poll()) == (-signal.SIGKILL, None)
        finally:
            for child in children:
                child.kill()
                child.wait()
    assert counts(shared) == counts(alone)
