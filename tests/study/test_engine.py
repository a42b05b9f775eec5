"""The engine, through the study that docs/architecture.md shows."""

import importlib
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import gamma, sem, t

from baseband import InputError, load_scenario
from baseband.study.engine import Workers
from baseband.study.means import Means

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
MODULE, USE = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[:2]
ONE_USER = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}


@pytest.fixture
def new_study(tmp_path, monkeypatch):
    (tmp_path / "outage.py").write_text(MODULE, "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    outage = importlib.import_module("outage")
    grid = ["array.tx_antennas=1,2"]
    yield lambda rate=2: outage.OutageStudy(load_scenario(ONE_USER), "5,10", grid, rate, 1200)
    del sys.modules["outage"]


@pytest.mark.usefixtures("new_study")
def test_the_manuals_lines_run():
    names = {}
    exec(USE, names)
    assert len(names["result"].points) == 6 and Path("outage.json").exists()


def test_the_outage_is_that_of_theory(new_study):
    points = new_study().complete(Workers(1)).points
    assert len(points) == 4
    for point in points:
        exact = gamma.cdf(3 / 10 ** (point["snr_db"] / 10), point["array.tx_antennas"])
        assert point["outage"] == pytest.approx(exact, abs=4 * (exact * (1 - exact) / 1200) ** 0.5)


def test_an_interrupted_study_resumes_to_the_same_result(new_study):
    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        new_study().complete(Workers(1), "state", interrupt)
    steps = []
    resumed = new_study().complete(Workers(1), "state", lambda done, _: steps.append(done))
    assert steps[0] > 2500 and resumed == new_study().complete(Workers(2))
    with pytest.raises(InputError, match="other settings"):
        new_study(rate=3).complete(Workers(1), "state")


def test_counts_of_other_code_are_named_however_often_they_are_resumed(new_study):
    assert new_study().complete(Workers(1), "state").warnings == []
    saved = json.loads(Path("state").read_text())
    Path("state").write_text(json.dumps(saved | {"begun_by": "lsa-pdma 0.2"}))
    for _ in range(2):
        (warning,) = new_study().complete(Workers(1), "state").warnings
        assert "begun by lsa-pdma 0.2" in warning


@pytest.mark.parametrize("damage", [{"format": 5}, {"tallies": []}, {"tallies": [3] * 4}, []])
def test_a_damaged_or_later_checkpoint_is_refused_and_kept(new_study, damage):
    new_study().complete(Workers(1), "state")
    text = json.dumps(json.loads(Path("state").read_text()) | damage if damage else damage)
    Path("state").write_text(text)
    with pytest.raises(InputError, match="damaged, or from a later"):
        new_study().complete(Workers(1), "state")
    assert Path("state").read_text() == text


def test_merged_means_give_students_interval_even_far_from_zero():
    values = np.random.default_rng(1).normal(1e9, 1, 100)
    means = Means()
    for part in np.split(values, [1, 30, 30, 77]):
        means = means.plus(Means.of(len(part), {"x": part}))
    low, high = t.interval(0.95, 99, values.mean(), sem(values))
    assert list(means.fields("x").values()) == pytest.approx([values.mean(), low, high], abs=1e-5)
