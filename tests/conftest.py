import gc
import json
import os
from dataclasses import dataclass

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from baseband.cli.main import COMPILING, main

# The tests run on every core at once, where BLAS's own threads would only spin against each other.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The imported libraries stay to the end, so the garbage collector need not scan them."""
    gc.freeze()
    gc.set_threshold(20_000)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def pdma(capsys, monkeypatch, tmp_path):
    """Run the command in this process. Its checkpoints stay out of the user's own cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PDMA_DEBUG", "1")

    def run(*arguments):
        with pytest.raises(SystemExit) as exit_info:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return Outcome(exit_info.value.code, out, err.replace(f"{COMPILING}\n", ""))

    return run
