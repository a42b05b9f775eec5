"""``channel.path`` means ``model = "file"``, wherever it is given."""

import json

import numpy as np
import pytest

import baseband as bb
from baseband.scenario.schema import Scenario

ONE_USER = {
    "array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1},
    "channel": {"snr_db": 20},
}


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "g.npy", np.ones((1, 2, 1, 1), complex))
    return str(tmp_path / "g.npy")


def test_a_path_alone_chooses_the_file(path, tmp_path):
    (tmp_path / "path.toml").write_text('[channel]\npath = "g.npy"')
    (tmp_path / "model.toml").write_text('[channel]\nmodel = "rician"')
    sources = [
        (tmp_path / "path.toml", None),
        (tmp_path / "path.toml", ["channel.snr_db=3"]),
        ({"channel": {"path": path}}, None),
        ("paper-3x5", [f"channel.path={path}"]),
        ("pluto-1x2", {"channel.path": path}),  # this preset names awgn
        ("pluto-1x2", {"channel": {"path": path}}),
        (tmp_path / "model.toml", {"channel.path": path}),
        (bb.load_scenario("pluto-1x2"), {"channel.path": path}),
    ]
    for source, overrides in sources:
        channel = bb.load_scenario(source, overrides).channel
        assert (channel.model, channel.path) == ("file", path)


def test_the_rate_is_that_of_the_file(tmp_path):
    np.save(tmp_path / "g.npy", np.ones((1, 1, 1, 1), complex))
    result = bb.rate_study(bb.load_scenario(ONE_USER, {"channel.path": tmp_path / "g.npy"}), 4)
    assert result.sum_rate == pytest.approx(np.log2(101))


def test_a_grid_over_paths_runs_each_file(path, tmp_path):
    np.save(tmp_path / "weak.npy", np.full((1, 2, 1, 1), 0.1 + 0j))
    grid = {"channel.path": [path, tmp_path / "weak.npy"]}
    strong, weak = bb.ber_sweep("pluto-1x2", 25, grid=grid, vectors=2000, workers=1).points
    assert strong.users[1].errors == 0 and weak.users[1].ber > 0.1


def test_a_model_beside_the_path_or_after_it_is_kept_and_the_path_is_named(path):
    both = {"channel.model": "rayleigh", "channel.path": path}
    for scenario in (
        bb.load_scenario("pluto-1x2", both),
        bb.load_scenario({"channel": {"model": "rayleigh", "path": path}}),
        bb.load_scenario({"channel": {"path": path}}, ["channel.model=rayleigh"]),
    ):
        assert bb.load_scenario(scenario, ["seed=2"]).channel.model == "rayleigh"
        assert any("channel.path has no effect" in w for w in bb.rate_study(scenario, 2).warnings)


@pytest.mark.parametrize("command", ["run", "ber", "rate", "compare", "goodput"])
@pytest.mark.parametrize("name", ["gone.npy", ""])
def test_a_missing_file_is_bad_input(pdma, command, name):
    outcome = pdma(command, "pluto-1x2", "--set", f"channel.path={name}")
    assert outcome.status == 2 and (name or "channel.path") in outcome.err


def test_what_was_stored_opens_when_its_file_is_gone(pdma, path, tmp_path):
    scenario = bb.load_scenario("pluto-1x2", {"channel.path": path, "waveform.symbols": 4})
    bb.run_link(scenario, frames=1, record=tmp_path / "rec").save(tmp_path / "run.json")
    (tmp_path / "g.npy").unlink()
    assert bb.load_result(tmp_path / "run.json").scenario.channel == scenario.channel
    assert bb.load_scenario(tmp_path / "run.json").channel == scenario.channel
    assert bb.decode_capture(tmp_path / "rec").users[0].frames_found == 1
    assert pdma("run", tmp_path / "run.json").status == 2

    stored = json.loads(scenario.model_dump_json())
    stored["channel"]["model"] = "rayleigh"  # as earlier releases ran a path alone
    assert Scenario.model_validate(stored).channel.model == "rayleigh"
