"""What format 1 stored must open, whole, in every later version."""

import json
import shutil
import tomllib
from pathlib import Path

import pytest

from baseband import compare_schemes, load_result, load_scenario, plot_result
from baseband.experiments.ber.sweep import ber_sweep
from baseband.experiments.saved import RESULT_KINDS

STORED = Path(__file__).with_name("stored")


def holds(whole, part):
    """Whether ``whole`` has all that ``part`` has. Later versions may add fields."""
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part or whole == [part]  # one impairment stands for a list of one


def test_a_stored_scenario_keeps_every_value():
    path = STORED / "scenario.toml"
    assert holds(load_scenario(path).model_dump(mode="json"), tomllib.loads(path.read_text()))


@pytest.mark.parametrize("kind", RESULT_KINDS)
def test_a_stored_result_keeps_every_value_and_is_drawn(kind):
    path = STORED / f"{kind}.json"
    result = load_result(path)
    assert holds(json.loads(result.to_json()), json.loads(path.read_text()))
    if kind not in ("export", "doctor"):
        assert plot_result(result)


@pytest.mark.parametrize("name", ["ber-checkpoint.json", "ber-checkpoint-2.json"])
def test_a_stored_checkpoint_is_resumed(name, tmp_path):
    shutil.copy(STORED / name, tmp_path)
    job = {"grid": {"link.detector": ["sic", "ml"]}, "vectors": 600_000, "workers": 1}
    for _ in range(2):  # its numbers may have been corrected since, which must not be forgotten
        result = ber_sweep("pluto-1x2", "8,12", checkpoint=tmp_path / name, **job)
        assert "begun by lsa-pdma 0.1.0" in result.warnings[-1]
    resumed = result.points
    stored = json.loads((STORED / name).read_text())["tallies"]
    assert {each["stop"] for each in stored} == {"vectors", None}
    for point, before in zip(resumed, stored, strict=True):
        assert point.vectors == 600_000
        assert point.users[0].ber == pytest.approx(point.users[0].theory_ber, rel=0.15)
        if before["stop"]:
            assert point.seconds == round(before["seconds"], 4)
            assert point.users[0].errors == before["users"][0]["counts"]["errors"]


def test_a_stored_checkpoint_of_the_importance_method_is_resumed(tmp_path):
    path = shutil.copy(STORED / "ber-checkpoint-3.json", tmp_path)
    job = {"method": "importance", "vectors": 32_768, "workers": 1}
    resumed = ber_sweep("pluto-1x2", "8,12", checkpoint=path, **job).points
    stored = json.loads((STORED / "ber-checkpoint-3.json").read_text())["tallies"]
    assert [each["stop"] for each in stored] == ["vectors", None]
    assert resumed[0].users[0].errors == stored[0]["users"][0]["counts"]["errors"]
    for point in resumed:
        assert point.vectors == 32_768
        assert point.users[0].ber == pytest.approx(point.users[0].theory_ber, rel=0.15)


def test_a_stored_comparison_is_resumed(tmp_path):
    path = shutil.copy(STORED / "compare-checkpoint.json", tmp_path)
    job, steps = {"schemes": "tdma,sdma", "frames": 20, "workers": 1, "checkpoint": path}, []
    result = compare_schemes("pluto-2x3", 20, **job, progress=lambda *step: steps.append(step))
    assert steps == [(15, 20), (20, 20)]  # each scheme had 5 of its 10 soundings
    assert [point.frames for point in result.points] == [20, 20]
