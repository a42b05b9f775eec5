"""A frame that is not in the file is no air time."""

import shutil

import numpy as np
import pytest

from baseband import decode_capture, load_scenario, run_link

FRAMES, KEPT = 4, 2
SHORT = {"waveform.symbols": 16, "channel.snr_db": 25, "waveform.sounding_interval": 1}
SEARCH = {"offset_hz": 1.0}  # The whole file is then searched.
LINKS = {
    "fixed": {"link.code": "ldpc", "pattern.power": "fixed-ratio"},
    "adaptive": {"adaptive.scheme": "tdma"},
}


@pytest.fixture(scope="module", params=LINKS)
def runs(request, tmp_path_factory):
    """The folder of a run, its bytes up to the end of frame ``KEPT``, and a run that long."""
    folder = tmp_path_factory.mktemp("runs")
    scenario = load_scenario("pluto-1x2", SHORT | LINKS[request.param])
    run_link(scenario, frames=FRAMES, record=folder / "long")
    short = run_link(scenario, frames=KEPT, record=folder / "short")
    return folder / "long", (folder / "short" / "run.sigmf-data").stat().st_size, short


def cut_copy(source, target, size):
    shutil.copytree(source, target)
    with (target / "run.sigmf-data").open("r+b") as file:
        file.truncate(size)
    return target


def goodputs(result):
    return [user.goodput_bps for user in result.users]


@pytest.mark.parametrize(
    ("more_bytes", "options"), [(0, {}), (90_000, {}), (1001, SEARCH), (90_000, SEARCH)]
)
def test_a_cut_run_has_the_goodput_of_a_run_that_ended_there(runs, tmp_path, more_bytes, options):
    folder, size, short = runs
    result = decode_capture(cut_copy(folder, tmp_path / "cut", size + more_bytes), **options)
    assert goodputs(result) == goodputs(short)
    assert {row.status for row in result.frames if row.frame > KEPT} == {"missing"}
    assert sum(goodputs(short)) > 0


def test_the_totals_of_a_batch_with_an_archive(runs, tmp_path, pdma):
    folder, size, short = runs
    cut = cut_copy(folder, tmp_path / "cut", size)
    archive = shutil.make_archive(tmp_path / "packed", "gztar", cut)
    totals = pdma("decode", cut, archive, "--json", "--workers", 1).json["users"]
    assert [user["goodput_bps"] for user in totals] == goodputs(short)


def test_another_recorder_that_started_late(runs, tmp_path):
    folder, size, _ = runs
    np.fromfile(folder / "run.sigmf-data", np.uint8)[size:].tofile(tmp_path / "late.ci16")
    result = decode_capture(tmp_path / "late.ci16", description=folder, channels=2)
    assert {row.frame for row in result.frames if row.status == "missing"} == {1, 2}
