import math
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import traceback
from pathlib import Path

import pytest

from baseband.detection.detect import detect
from baseband.errors import InputError, RunError
from baseband.experiments.ber.sweep import ber_sweep
from baseband.scenario.loading import load_scenario
from baseband.study import cluster, workers
from baseband.study.remote_call import reply_to
from baseband.study.workers import worker_pool

PID = "__import__('os').getpid()"


def in_a_child(pool, expression):
    """The value of an expression in a child. The caller takes the jobs until one is ready."""
    job = f"__import__('time').sleep(0.01) if {PID} == {os.getpid()} else {expression}"
    return next(answer for answer in pool.map(eval, [job] * 20_000) if answer is not None)


def test_local_workers_keep_order_pass_on_errors_and_are_replaced(tmp_path, monkeypatch):
    (tmp_path / "faulty.py").write_text(
        "class Odd(Exception):\n"
        "    def __init__(self, user, cause):\n"
        "        super().__init__(f'user {user}: {cause}')\n"
        "        self.user = user\n"
        "def fail_here():\n"
        "    raise Odd(2, 'lost') from KeyError('beam')\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    with worker_pool(2) as pool:
        first = in_a_child(pool, PID)
        assert list(pool.map(math.factorial, range(30))) == [math.factorial(n) for n in range(30)]
        answers = pool.map(math.sqrt, [4, 9, -1, 16])
        assert (next(answers), next(answers)) == (2, 3)
        with pytest.raises(ValueError, match=r"domain|nonnegative"):
            next(answers)

        with pytest.raises(__import__("faulty").Odd, match="user 2: lost") as caught:
            in_a_child(pool, "__import__('faulty').fail_here()")
        assert caught.value.user == 2 and isinstance(caught.value.__cause__, KeyError)
        assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "fail_here"

        os.kill(first, signal.SIGKILL)
        second = in_a_child(pool, PID)
        assert second != first
    with pytest.raises(ProcessLookupError):
        os.kill(second, 0)


def test_work_that_kills_every_child_is_given_up():
    with worker_pool(2) as pool, pytest.raises(RunError, match="died 3 times"):
        in_a_child(pool, "__import__('os')._exit(1)")


def fail_with_a_lock(_):
    error = KeyError("beam")
    error.lock = threading.Lock()
    raise error


def test_an_exception_that_cannot_be_pickled_still_tells_its_cause():
    reply = reply_to(pickle.dumps((fail_with_a_lock, None)))
    with pytest.raises(RunError, match=r"(?s)in fail_with_a_lock.*KeyError: 'beam'"):
        pickle.loads(pickle.dumps(reply)).unpack()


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
    monkeypatch.setattr(cluster, "_CONNECT_TIMEOUT_S", 0.2)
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
    scenario = load_scenario("pluto-1x2", own | {"channel.model": "rayleigh"})
    job = {"scenario": scenario, "snr_db": "5,30,40", "max_vectors": 1_000_000}
    alone = ber_sweep(**job, workers=1)
    assert {point.stop for point in alone.points} == {"precision", "budget"}
    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    here = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp://"}
    with LocalCluster(scheduler_kwargs={"dashboard": False}, **here, **quiet) as dask:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", dask.scheduler_address]
        command += ["--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"]
        command += ["--dashboard-address=127.0.0.1:0", f"--local-directory={tmp_path}"]
        child = subprocess.Popen(command, cwd=Path(__file__).parents[2], stderr=subprocess.DEVNULL)
        try:
            dask.wait_for_workers(2, timeout=120)

            def kill_midway(done, total):
                (tmp_path / "lab.py").unlink(missing_ok=True)  # workers need no copy of their own
                if done > total / 2:
                    child.kill()

            shared = ber_sweep(**job, scheduler=dask.scheduler_address, progress=kill_midway)
            assert child.wait(10) == -signal.SIGKILL
        finally:
            child.kill()
            child.wait()
    assert counts(shared) == counts(alone)
