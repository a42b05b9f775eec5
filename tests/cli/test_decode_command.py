import csv
import io
import shutil

import numpy as np
import pytest
import sigmf

from baseband.experiments.run import run_link
from baseband.scenario.loading import load_scenario

CHANGES = {"waveform.symbols": 6, "link.frames": 3, "channel.snr_db": 12}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two runs")
    results = [
        run_link(load_scenario("pluto-1x2", CHANGES | {"seed": seed}), record=folder / f"={seed}")
        for seed in (1, 2)
    ]
    return folder, [result.model_dump(mode="json") for result in results]


def test_every_way_of_naming_a_recording(pdma, runs, tmp_path):
    folder, live = runs[0] / "=1", runs[1][0]
    sigmf.fromfile(str(folder / "run.sigmf-meta")).archive(str(tmp_path / "theirs.sigmf"))
    zipped = shutil.make_archive(tmp_path / "ours", "zip", folder)
    pair = sorted(folder.iterdir())
    for paths in ([folder], pair[:1], pair[1:], pair, [tmp_path / "theirs.sigmf"], [zipped]):
        outcome = pdma("decode", *paths, "--json")
        assert (outcome.status, outcome.json["kind"]) == (0, "decode")
        assert outcome.json["users"] == live["users"]


def test_table_and_csv(pdma, runs, monkeypatch):
    monkeypatch.chdir(runs[0])
    live = runs[1][0]
    lines = pdma("decode", "=1", "--each-frame").out.splitlines()
    assert "emulated" in lines[0]
    assert sum(line.split()[2:3] == ["found"] for line in lines) == 6
    assert str(live["users"][1]["errors"]) in lines[-1].split()
    rows = list(csv.DictReader(io.StringIO(pdma("decode", "=1", "--csv").out)))
    assert [row["status"] for row in rows] == ["found"] * 6 + ["total"] * 2
    assert [int(row["errors"]) for row in rows] == [
        each["errors"] for each in live["frames"] + live["users"]
    ]
    assert rows[0]["path"].startswith("'=")


def test_a_bad_file_does_not_stop_a_batch(pdma, runs, tmp_path):
    (tmp_path / "empty.ci16").touch()
    paths = (tmp_path / "empty.ci16", tmp_path / "gone", runs[0])
    outcome = pdma("decode", *paths, "--json", "--workers", 2)
    assert outcome.status == 2
    assert [each["users"] for each in outcome.json["results"]] == [run["users"] for run in runs[1]]
    assert len(outcome.json["failures"]) == 2
    assert "empty.ci16 is empty" in outcome.err
    assert "2 of 4 recordings" in outcome.err
    total = outcome.json["users"][1]
    assert total["errors"] == sum(run["users"][1]["errors"] for run in runs[1]) > 0
    assert total["frames_found"] == 6


def test_different_scenarios_have_no_total(pdma, runs, tmp_path):
    run_link(load_scenario("pluto-1x2", CHANGES | {"channel.snr_db": 30}), record=tmp_path)
    outcome = pdma("decode", runs[0] / "=1", tmp_path, "--json", "--workers", 1)
    assert (outcome.status, outcome.json["users"]) == (0, [])
    assert "no total" in outcome.err


def test_export_then_decode(pdma, tmp_path):
    short = ("--set", "waveform.symbols=8")
    assert pdma("export", "pluto-1x2", "--out", tmp_path / "tx", "--frames", 2, *short).status == 0
    np.tile(np.fromfile(tmp_path / "tx" / "tx.ci16", "<i2"), 2).tofile(tmp_path / "rx.bin")
    told = ["--description", tmp_path / "tx", "--datatype", "ci16", "--sample-rate", "3.84 MS/s"]
    outcome = pdma("decode", tmp_path / "rx.bin", *told, "--json")
    assert [(user["frames_found"], user["errors"]) for user in outcome.json["users"]] == [
        (4, 0)
    ] * 2

    np.random.default_rng(1).normal(0, 99, 12_000).astype("<i2").tofile(tmp_path / "rx.bin")
    outcome = pdma("decode", tmp_path / "rx.bin", *told)
    assert (outcome.status, outcome.out) == (1, "")
    assert "no frame found" in outcome.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "link.modulation=16qam"], "only link.detector"),
        (["--set", "link.detector=best"], "link.detector"),
        (["--sample-rate", "fast"], "--sample-rate"),
        (["--offset", "left"], "--offset is 'left'"),
        (["--offset", "-9 MHz"], "outside a recording"),
        (["--channels", "1"], "leave out --channels"),
        (["--user", "0"], "--user"),
        (["--channels", "0"], "--channels"),
        (["--datatype", "int"], "--datatype"),
        (["--description", "nowhere"], "--description nowhere"),
        (["--json", "--csv"], "give one"),
    ],
)
def test_bad_options(pdma, runs, options, message):
    outcome = pdma("decode", runs[0] / "=1", *options)
    assert outcome.status == 2
    assert outcome.err.count("error:") == 1
    assert message in outcome.err
