import csv
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

from baseband.experiments import paper
from baseband.experiments.paper import PaperResult
from baseband.experiments.rate.study import rate_study
from baseband.report.rate_plots import STUDIES, paper_figure
from baseband.scenario.loading import load_scenario

DROPS = 12


@pytest.fixture(scope="module", autouse=True)
def few_curves_of_two_points():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(paper, "_SCHEMES", [("oma", 3), ("pdma", 7)])
        patch.setattr(paper, "_FLOOR_SCHEMES", [("pdma", 7)])
        patch.setattr(paper, "_MUS", (0.25, 4))
        patch.setattr(paper, "_POWERS_DB", (0, 30))
        patch.setattr(paper, "_MIN_RATES", (0, 1))
        patch.setattr(paper, "_CROSS_GAINS_DB", (-60, 0))
        yield


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return tmp_path_factory.mktemp("paper") / "paper-checkpoint.json"


@pytest.fixture(scope="module")
def result(checkpoint):
    steps = []
    study = paper.paper_study(
        DROPS, {"seed": 4}, checkpoint=checkpoint, progress=lambda *step: steps.append(step)
    )
    assert steps == sorted(steps) and steps[-1][0] == steps[-1][1]
    return study


def points(result, **setting):
    return [p for p in result.points if all(getattr(p, k) == v for k, v in setting.items())]


def test_a_point_is_the_rate_study_of_its_scenario(result):
    setting = {"study": "min-rate", "reading": "independent", "users": 7, "min_rate": 1}
    (point,) = points(result, **setting)
    keys = {"seed": 4, "channel.model": "cell", "channel.snr_db": 10, "pattern.power": "sum-rate"}
    keys |= {"pattern.streams": "independent", "pattern.min_rate": 1}
    alone = rate_study(load_scenario("paper-3x7", keys), DROPS)
    assert point.delivered_rate == pytest.approx(alone.delivered_rate)
    assert point.infeasible_drops == alone.infeasible_drops > 0


@pytest.mark.parametrize(
    ("setting", "keys"),
    [
        ({"clusters": 2, "scheme": "pdma"}, {}),
        (
            {"clusters": 2, "scheme": "oma"},
            {"pattern.scheme": "oma", "array.beams": 10, "pattern.beamformer": "eigen-zf"},
        ),
    ],
)
def test_a_point_of_two_clusters_is_the_rate_study_of_the_preset(result, setting, keys):
    (point,) = points(result, reading="shared", power="sum-rate", cross_gain_db=0, **setting)
    cell = {"seed": 4, "channel.model": "cell", "channel.snr_db": 10, "channel.cross_gain_db": 0}
    scenario = load_scenario("paper-two-clusters", cell | keys | {"pattern.power": "sum-rate"})
    assert point.delivered_rate == pytest.approx(rate_study(scenario, DROPS).delivered_rate)


def test_one_array_equals_isolated_clusters_and_nulls_what_they_cannot(result):
    def rates(cross_gain_db):
        found = points(result, reading="shared", scheme="oma", cross_gain_db=cross_gain_db)
        return [point.delivered_rate for point in found]

    (isolated, joined), (interfering, nulling) = rates(-60), rates(0)
    assert joined == pytest.approx(isolated, rel=0.01)
    assert interfering < isolated < nulling


def test_time_shared_oma_serves_everyone_at_the_rate_of_three_clean_beams(result):
    # Each unnormalised beam reaches its user's 4 antennas with unit gain.
    shared = points(result, study="same-users", scheme="oma", reading="paper")
    assert {point.users for point in shared} == {3, 4, 5, 6, 7}
    for point in shared:
        assert point.delivered_rate == pytest.approx(3 * np.log2(1 + 4 * 10 / 3))
        assert (point.users_served, point.fairness) == pytest.approx((point.users, 1))


def test_equal_power_readings_radiate_it_and_the_optimum_beats_the_simple_policy(result):
    for point in points(result, study="power"):
        assert (point.radiated_db == pytest.approx(point.snr_db, abs=1e-9)) != (
            point.reading == "paper"
        )
    simple, best = (
        points(result, study="policy", reading="paper", power=power)
        for power in ("fixed-ratio", "sum-rate")
    )
    assert {(point.beams, point.users) for point in best} == {(2, 3), (3, 7), (4, 15)}
    assert all(a.sum_rate < b.sum_rate for a, b in zip(simple, best, strict=True))


def test_the_command_writes_figures_csv_and_a_result_to_draw_again(
    pdma, result, checkpoint, tmp_path, monkeypatch
):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    folder = tmp_path / "new folder"
    folder.mkdir()
    shutil.copy(checkpoint, folder)
    outcome = pdma("paper", "--out", folder, "--drops", DROPS, "--set", "seed=4")
    assert outcome.status == 0 and "power NOMA" in outcome.out and "was finished" in outcome.err
    expected = {f"{study}.{end}" for study in STUDIES for end in ("csv", "png", "pdf")}
    assert {path.name for path in folder.iterdir()} == expected | {"paper.json", checkpoint.name}

    saved = PaperResult.model_validate_json((folder / "paper.json").read_text())
    assert saved == result
    rows = list(csv.DictReader((folder / "mu.csv").read_text().splitlines()))
    figure = paper_figure(saved, "mu")
    for axes, reading, name in ((0, "paper", "sum_rate"), (1, "shared", "delivered_rate")):
        drawn = np.concatenate([line.get_ydata() for line in figure.axes[axes].lines])
        assert drawn.tolist() == [float(row[name]) for row in rows if row["reading"] == reading]

    again = pdma("paper", "--out", folder)
    assert again.status == 2 and "--overwrite" in again.err
    assert "cannot be written to" in pdma("paper", "--out", folder / "mu.csv" / "below").err


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("array.users=7", "array.users"),
        ("array.tx_antennas=12", "4 beams"),
        ("pattern.epsilon=0.3", "C1"),
    ],
)
def test_settings_that_the_figures_cannot_take_are_refused(pdma, tmp_path, change, named):
    outcome = pdma("paper", "--out", tmp_path / "out", "--set", change)
    assert outcome.status == 2 and named in outcome.err and not (tmp_path / "out").exists()
