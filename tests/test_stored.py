"""What a release stored must open, whole, in every later version."""

import json
import shutil
import tomllib
from pathlib import Path

import pytest

from baseband import (
    ber_sweep,
    compare_schemes,
    load_result,
    load_scenario,
    paper_study,
    plot_result,
    rate_study,
)
from baseband.experiments.saved import RESULT_KINDS

STORED = Path(__file__).with_name("stored")
DOPPLER = {"channel.model": "rayleigh", "channel.doppler_hz": 500}
SHORT_FRAMES = {"waveform.symbols": 4, "waveform.sounding_interval": 1}


@pytest.fixture
def stored(tmp_path):
    """Gives the path of a copy of a stored checkpoint, and its fields."""
    return lambda name: (shutil.copy(STORED / name, tmp_path), read(name))


def read(name):
    return json.loads((STORED / name).read_text())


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


@pytest.mark.parametrize("name", [*RESULT_KINDS, "compare-grid", "rate-points"])
def test_a_stored_result_keeps_every_value_and_is_drawn(name):
    result = load_result(STORED / f"{name}.json")
    assert holds(json.loads(result.to_json()), read(f"{name}.json"))
    if name not in ("export", "doctor"):
        assert plot_result(result)


@pytest.mark.parametrize("name", ["ber-checkpoint.json", "ber-checkpoint-2.json"])
def test_a_stored_checkpoint_is_resumed(name, stored):
    path, fields = stored(name)
    job = {"grid": {"link.detector": ["sic", "ml"]}, "vectors": 600_000, "workers": 1}
    for _ in range(2):  # its numbers may have been corrected since, which must not be forgotten
        result = ber_sweep("pluto-1x2", "8,12", checkpoint=path, **job)
        assert "begun by lsa-pdma 0.1.0" in result.warnings[-1]
    assert {each["stop"] for each in fields["tallies"]} == {"vectors", None}
    for point, before in zip(result.points, fields["tallies"], strict=True):
        assert point.vectors == 600_000
        assert point.users[0].ber == pytest.approx(point.users[0].theory_ber, rel=0.15)
        if before["stop"]:
            assert point.seconds == round(before["seconds"], 4)
            assert point.users[0].errors == before["users"][0]["counts"]["errors"]


def test_a_stored_checkpoint_of_the_importance_method_is_resumed(stored):
    path, before = stored("ber-checkpoint-3.json")
    job = {"method": "importance", "vectors": 32_768, "workers": 1}
    resumed = ber_sweep("pluto-1x2", "8,12", checkpoint=path, **job).points
    assert [each["stop"] for each in before["tallies"]] == ["vectors", None]
    assert resumed[0].users[0].errors == before["tallies"][0]["users"][0]["counts"]["errors"]
    for point in resumed:
        assert point.vectors == 32_768
        assert point.users[0].ber == pytest.approx(point.users[0].theory_ber, rel=0.15)


def test_a_stored_comparison_is_resumed(stored):
    path, _ = stored("compare-checkpoint.json")
    job, steps = {"schemes": "tdma,sdma", "frames": 20, "workers": 1, "checkpoint": path}, []
    result = compare_schemes("pluto-2x3", 20, **job, progress=lambda *step: steps.append(step))
    assert steps == [(15, 20), (20, 20)]  # each scheme had 5 of its 10 soundings
    assert [point.frames for point in result.points] == [20, 20]


def test_a_sweep_that_was_begun_without_doppler_is_finished_without_it(stored):
    path, before = stored("ber-checkpoint-3-doppler.json")
    scenario = load_scenario("pluto-1x2", DOPPLER)
    still = load_scenario(scenario, {"channel.doppler_hz": 0})
    half, whole = (ber_sweep(still, 15, vectors=n, workers=1).points[0] for n in (256_000, 512_000))
    assert before["tallies"][0]["vectors"] == 256_000
    for _ in range(2):  # the second time, the file is in format 4
        result = ber_sweep(scenario, 15, vectors=512_000, workers=1, checkpoint=path)
        assert "for a channel without Doppler" in result.warnings[-1]
        assert_continues(result.points[0], before["tallies"][0], half, whole)


def test_a_comparison_that_was_begun_without_doppler_is_finished_without_it(stored):
    path, _ = stored("compare-checkpoint-doppler.json")
    scenario = load_scenario("pluto-2x3", DOPPLER)
    result = compare_schemes(scenario, 20, schemes="tdma", frames=20, workers=1, checkpoint=path)
    assert "for a channel without Doppler" in result.warnings[-1]
    later = json.loads(Path(path).read_text())["tallies"][0]["links"][0]["batches"][5:]
    # At 500 Hz, a frame lasts more than one Doppler cycle, and most codewords would fail.
    failed, sent = (sum(sum(batch[name]) for batch in later) for name in ("failed", "codewords"))
    assert len(later) == 5 and failed < sent / 4


def assert_continues(resumed, tally, half, whole):
    """The counts are the stored ones, plus what this version counts in the second half."""
    for index, user in enumerate(resumed.users):
        for name in ("bits", "errors"):
            rest = getattr(whole.users[index], name) - getattr(half.users[index], name)
            assert getattr(user, name) == tally["users"][index]["counts"][name] + rest


def waveform_sweep(frames=4, **options):
    keys = SHORT_FRAMES | {"channel.model": "rayleigh", "channel.doppler_hz": 300}
    scenario = load_scenario("pluto-1x2", keys)
    return ber_sweep(scenario, 30, level="waveform", vectors=384 * frames, workers=1, **options)


def test_a_sweep_in_format_4_is_resumed(stored):
    path, before = stored("ber-checkpoint-4.json")
    (tally,) = before["tallies"]
    assert (before["format"], tally["blocks"]) == (4, 2)
    result = waveform_sweep(checkpoint=path)
    assert_continues(result.points[0], tally, *(waveform_sweep(n).points[0] for n in (2, 4)))
    (warning, *_) = tally["warnings"]
    assert any(warning["template"].format(**warning["values"]) in each for each in result.warnings)


def grid_comparison(**options):
    job = {"grid": {"array.tx_antennas": [2, 3]}, "schemes": "tdma,sdma", "frames": 10}
    return compare_schemes(
        load_scenario("pluto-2x3", SHORT_FRAMES), 20, **job, workers=1, **options
    )


def test_a_comparison_in_format_4_is_resumed(stored):
    path, before = stored("compare-checkpoint-4.json")
    assert [point.frames for point in grid_comparison(checkpoint=path).points] == [10] * 4
    after = json.loads(Path(path).read_text())
    for old_tally, new_tally in zip(before["tallies"], after["tallies"], strict=True):
        for old, new in zip(old_tally["links"], new_tally["links"], strict=True):
            assert (len(old["batches"]), len(new["batches"])) == (5, 10)
            assert holds(new["batches"][:5], old["batches"])
            # The link's history went on too: it has the bits of all ten time slots.
            bits = [sum(batch["bits"][user] for batch in new["batches"]) for user in range(3)]
            assert new["history"]["bits"] == pytest.approx(bits, abs=10)


def rate_points(drops=1000, **options):
    return rate_study("near-far-1x2", drops, snr_db=[10, 20], outage_rate=1, **options)


def test_a_rate_study_in_format_4_is_resumed(stored):
    path, before = stored("rate-checkpoint-4.json")
    runs = rate_points(checkpoint=path), rate_points(500), rate_points()
    for tally, resumed, half, whole in zip(
        before["tallies"], *(r.points for r in runs), strict=True
    ):
        assert (tally["sums"]["drops"], resumed.drops) == (500, 1000)
        first = tally["sums"]["moments"]["delivered_rate"]["total"]
        rest = 1000 * whole.delivered_rate - 500 * half.delivered_rate
        assert resumed.delivered_rate == pytest.approx((first + rest) / 1000)


def test_the_papers_study_in_format_4_is_resumed(stored):
    path, before = stored("paper-checkpoint-4.json")
    loads = [load for tally in before["tallies"] for load in tally["loads"]]
    assert {load["drops"] for load in loads} == {0, 1}
    steps = []
    result = paper_study(1, checkpoint=path, progress=lambda *step: steps.append(step))
    assert len(steps) == sum(not tally["loads"][0]["drops"] for tally in before["tallies"])
    done = {load["moments"]["sum_rate"]["total"] for load in loads if load["drops"]}
    assert done < {point.sum_rate for point in result.points}
