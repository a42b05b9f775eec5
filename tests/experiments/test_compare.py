import csv
import json
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

import baseband as bb
from baseband.analysis.intervals import jackknife_half_width
from baseband.experiments.compare.counts import BatchSums, LinkCounts
from baseband.experiments.compare.figures import goodput_fields
from baseband.experiments.compare.study import Comparison
from baseband.experiments.compare.time_slots import RunningLink
from baseband.link.bench import BACKENDS
from baseband.link.figures import air_time_s
from baseband.report.style import PaperFigure
from baseband.report.summary import summary
from baseband.scenario.schema import layout_of
from baseband.scenario.template import scenario_text
from baseband.study.engine import Workers
from examples.own_scheme import strongest_zf
from tests.hw.benches import libiio  # noqa: F401

SHORT = {"waveform.symbols": 4, "waveform.sounding_interval": 1}
PLUTO = bb.load_scenario("pluto-2x3", SHORT | {"pattern.power": "fixed-ratio"})
SIX = ["pattern", "tdma", "sdma", "noma", "rsma", "pdma"]


def figures(result):
    return [point.model_dump(exclude={"loop_time_s"}) for point in result.points]


def test_the_goodputs_are_those_of_theory():
    scenario = bb.load_scenario(PLUTO, {"adaptive.goal": "sum", "waveform.symbols": 11})
    schemes = "pattern,tdma,sdma,noma,pdma"
    compared = bb.compare_schemes(scenario, 20, schemes=schemes, frames=40, workers=1)
    points = {point.scheme: point for point in compared.points}
    # A frame with one beam has 14 symbols of payload among 25, and a sounding has 26.
    symbol_rate = 96 * 14 / ((25 + 26) * 160) * 3.84e6
    assert points["pdma"].capacity_bps / symbol_rate == pytest.approx(12.7, rel=0.07)
    for point in points.values():
        assert point.goodput_bps == pytest.approx(sum(user.goodput_bps for user in point.users))
        assert 0.25 < point.capacity_share < 0.85
        assert point.air_time_s == pytest.approx(40 * 51 * 160 / 3.84e6)
    gaps = {(gap.scheme, gap.baseline): gap for gap in compared.differences}
    assert gaps["sdma", "tdma"].goodput_bps_low > 0 and gaps["pdma", "pattern"].goodput_bps_low > 0
    assert gaps["pdma", "sdma"].goodput_bps_high >= 0 and gaps["pdma", "noma"].goodput_bps_high >= 0
    assert points["sdma"].superposed == 0


def test_the_jackknife_of_a_mean_is_students_interval():
    values = np.random.default_rng(1).normal(5, 1, 20)
    half = 2.093 * values.std(ddof=1) / 20**0.5
    found = jackknife_half_width(float, 3 * values, np.full(20, 3.0))
    assert found == pytest.approx(half, rel=1e-4)


@pytest.mark.parametrize("level", ["symbol", "waveform"])
def test_schemes_that_must_agree_meet_the_same_channels(level):
    one = bb.load_scenario(PLUTO, {"array.users": 1, "radio.users": [], "adaptive.scheme": "tdma"})
    result = bb.compare_schemes(one, 15, schemes="tdma,noma", frames=4, level=level, workers=1)
    first, second = result.points
    assert first.goodput_bps_high > 1.05 * first.goodput_bps > 0
    assert first.goodput_bps == pytest.approx(second.goodput_bps, rel=0.02)
    assert any("has only 4 sounding(s)" in warning for warning in result.warnings)


def test_workers_and_an_interruption_change_nothing(tmp_path):
    job = {"snr_db": "10,20", "schemes": ["tdma", strongest_zf], "frames": 12}
    whole = bb.compare_schemes(PLUTO, **job, workers=2)

    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stopped:
        bb.compare_schemes(PLUTO, **job, workers=1, checkpoint=tmp_path / "c", progress=interrupt)
    # One scheme was ahead of the other, and its last steps were left out.
    assert [point.frames for point in stopped.value.result.points] == [5, 5, 5, 5]
    resumed = bb.compare_schemes(PLUTO, **job, workers=1, checkpoint=tmp_path / "c")
    assert figures(resumed) == figures(whole) and len(whole.plugins) == 1
    with pytest.raises(bb.InputError, match="other settings"):
        bb.compare_schemes(PLUTO, 10, checkpoint=tmp_path / "c")


def test_on_one_backend_they_are_time_multiplexed_and_the_first_rotates():
    log = []

    def backend(scenario):
        made = BACKENDS["emulator"](scenario)
        draw = made.next_block
        made.next_block = lambda: (log.append("channel"), draw())
        return made

    def first(*given):
        log.append("first")
        return strongest_zf(*given)

    def second(*given):
        log.append("second")
        return strongest_zf(*given)

    scenario = bb.load_scenario(PLUTO, {"radio.backend": backend})
    bb.compare_schemes(scenario, 20, schemes=[first, second], frames=2, workers=1)
    assert log == ["channel", "first", "second", "channel", "second", "first"]


@pytest.mark.usefixtures("libiio")
def test_the_virtual_lab_reaches_the_snr_by_its_gain():
    result = bb.compare_schemes(PLUTO, 18, schemes="tdma,pdma", frames=2, virtual=True)
    assert result.backend["emulated"] and result.level == "waveform"
    for point in result.points:
        assert point.snr_db == pytest.approx(18, abs=1) and point.tx_gain_db < -40
        assert 0.1 < point.capacity_share < 1


def test_the_command_draws_two_users_rate_region(pdma, tmp_path, monkeypatch):
    monkeypatch.setattr(PaperFigure, "picture", lambda self, ending, **_: ending.encode())
    keys = "channel.model=awgn", "channel.user_gain_db=[-15,5]", "waveform.symbols=4"
    command = ["compare", "near-far-1x2", "--snr", 20, "--schemes", "tdma,noma", "--frames", 12]
    command += ["--workers", 1, *(f"--set={key}" for key in keys)]
    outcome = pdma(*command, "--out", tmp_path, "--report", tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text("utf-8").count("<figure") == 3
    assert outcome.status == 0 and "geometric" in outcome.out
    result = bb.load_result(tmp_path / "compare.json")
    with (tmp_path / "compare.csv").open() as file:
        goodputs = [float(row["user_goodput_bps"]) for row in csv.DictReader(file)]
    assert goodputs == [user.goodput_bps for point in result.points for user in point.users]
    tdma, noma = (line.get_xydata() for line in bb.plot_result(result)["region"].axes[0].lines)
    time_shared, together = ((each @ (1 / tdma.max(axis=0))).max() for each in (tdma, noma))
    # Over five seeds, NOMA reached 0.31 further than TDMA, with a deviation of 0.06.
    assert together > time_shared + 0.1
    shannon = np.log2(1 + 10 ** np.array([0.5, 2.5]))
    alone_bps = result.points[0].capacity_bps * shannon / shannon[1]
    assert (tdma @ (1e6 / alone_bps)).max() < 1
    again = pdma(*command, "--out", tmp_path, "--json")
    assert "was finished" in again.err and again.json == json.loads(result.to_json())


def test_a_pattern_that_does_not_fit_is_left_out():
    array = {"array": {"tx_antennas": 2, "rx_antennas": 1, "users": 8}}
    result = bb.compare_schemes(array, 10, frames=1, workers=1)
    assert len(result.points) == 7 and result.warnings[0].startswith("pattern is left out")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--schemes tdma,fdma", "--schemes"),
        ("--schemes off", "--schemes"),
        ("--schemes ,", "--schemes"),
        ("--frames 0", "frames"),
        ("--level link", "--level"),
        ("--set adaptive.scheme=pmda", "adaptive.scheme"),
        ("--set adaptive.weights=[1,2]", "adaptive.weights"),
        ("--set adaptive.weights=[0,0,0]", "adaptive.weights"),
        ("--set adaptive.min_rate_bps=[1,2]", "or a single value for all"),
        ("--set adaptive.min_rate_bps=-1", "adaptive.min_rate_bps"),
        ("--grid adaptive.scheme=tdma,sdma", "--schemes"),
        ("--grid array.beams=1,2 --schemes tdma,sdma", "the same curve"),
        ("--grid array.users=3,9 --schemes pattern", "--grid at array.users=9"),
        ("--virtual --workers 2", "one frame at a time"),
    ],
)
def test_bad_input_is_refused_by_name(pdma, arguments, message):
    outcome = pdma("compare", "pluto-2x3", *arguments.split())
    assert outcome.status == 2 and message in outcome.err


def test_with_poor_csi_rate_splitting_gains_and_sdma_does_not_fall_behind_tdma():
    keys = {"link.csi_error_db": -20, "adaptive.goal": "sum", "waveform.symbols": 32}
    scenario = bb.load_scenario("pluto-2x3", keys)
    result = bb.compare_schemes(scenario, 30, schemes="tdma,sdma,rsma", frames=80, workers=1)
    gaps = {(gap.scheme, gap.baseline): gap for gap in result.differences}
    # SDMA may serve one user alone, as TDMA does, so it is not behind by more than chance allows.
    assert gaps["sdma", "tdma"].goodput_bps_high > 0
    assert gaps["rsma", "tdma"].goodput_bps_low > 0


def test_schemes_that_never_differed_are_not_proved_equal():
    counts = LinkCounts.new(3)
    counts.batches = [BatchSums(codewords=[2] * 3, failed=[0] * 3, bits=[2] * 3, frames=2)] * 20
    counts.history.soundings = 40
    gap = goodput_fields("x", np.sum, PLUTO, counts, counts)
    one_sounding_bps = 3 / air_time_s(PLUTO, layout_of(PLUTO)) / 40
    assert gap["x"] == 0 and gap["x_high"] == pytest.approx(one_sounding_bps)


def test_an_interval_that_says_nothing_is_kept_out_of_the_table_but_not_out_of_the_result():
    result = bb.compare_schemes(PLUTO, 20, schemes="tdma,sdma", frames=2, workers=1)
    shown = summary(result)
    assert all(row[2].endswith(" ± ?") for row in shown.tables[0].rows)
    assert sorted(row[4][-4:] for row in shown.tables[0].rows) == [" ± ?", "best"]
    assert repr(result).count("too few frames") == 1
    assert all(point.goodput_bps_high > 1.5 * point.goodput_bps for point in result.points)


def test_ctrl_c_while_counting_leaves_no_scheme_ahead(tmp_path, monkeypatch):
    job = {"snr_db": 20, "schemes": "tdma,sdma", "frames": 7, "workers": 1}
    slot, calls = RunningLink.symbol_slot, count(1)

    def interrupted(*given):
        slot(*given)
        if next(calls) == 13:  # tdma has had all 7 slots, and sdma 6
            raise KeyboardInterrupt

    monkeypatch.setattr(RunningLink, "symbol_slot", interrupted)
    with pytest.raises(KeyboardInterrupt) as stopped:
        bb.compare_schemes(PLUTO, **job, checkpoint=tmp_path / "c")
    assert [point.frames for point in stopped.value.result.points] == [5, 5]
    resumed = bb.compare_schemes(PLUTO, **job, checkpoint=tmp_path / "c")
    assert [point.frames for point in resumed.points] == [7, 7]
    assert figures(resumed) == figures(bb.compare_schemes(PLUTO, **job))


def test_a_fault_that_only_a_later_scheme_meets_is_named():
    def silent(channels, weights):
        plan = strongest_zf(channels, weights)
        return replace(plan, weights=0 * plan.weights)

    scenario = bb.load_scenario(PLUTO, {"waveform.backoff_db": 0})
    job = {"schemes": [silent, "tdma"], "frames": 1, "level": "waveform", "workers": 1}
    warnings = bb.compare_schemes(scenario, 20, **job).warnings
    assert any(each.startswith("at 20 dB, with tdma, the DAC") for each in warnings)


def test_a_user_out_of_reach_makes_the_geometric_mean_useless_and_that_is_said():
    scenario = bb.load_scenario(PLUTO, {"channel.user_gain_db": [0, -80, 0]})
    result = bb.compare_schemes(scenario, 20, schemes=strongest_zf, frames=3, workers=1)
    assert result.points[0].utility_bps == 0 < result.points[0].goodput_bps
    assert any("delivered data to user(s) 2, so" in warning for warning in result.warnings)


def test_a_channel_that_moves_too_fast_for_any_data_is_a_failure_with_a_remedy():
    scenario = bb.load_scenario(PLUTO, {"channel.doppler_hz": 2000})
    result = bb.compare_schemes(scenario, 30, schemes="tdma", frames=1, workers=1)
    assert "pilot_interval" in result.failure


def test_the_literal_reading_is_refused_by_its_own_key(pdma):
    outcome = pdma("compare", "--set", "pattern.normalize=false")
    assert outcome.status == 2 and "pattern.normalize" in outcome.err


def test_a_pattern_that_its_floors_silence_is_not_beaten_without_a_word():
    floors = {"pattern.power": "sum-rate", "pattern.order": "listed", "pattern.min_rate": 9}
    scenario = bb.load_scenario(PLUTO, floors)
    result = bb.compare_schemes(scenario, 20, schemes="pattern,tdma", frames=1, workers=1)
    assert result.points[0].goodput_bps == 0 and "min_rate cannot be met" in result.warnings[0]


def test_each_cell_of_a_grid_is_the_comparison_of_its_own_scenario(pdma, tmp_path, monkeypatch):
    monkeypatch.setattr(PaperFigure, "picture", lambda self, ending, **_: ending.encode())
    path = tmp_path / "pluto.toml"
    path.write_text(scenario_text(PLUTO))
    job = ("--snr", 20, "--schemes", "pattern,tdma", "--frames", 2, "--workers", 1)
    outcome = pdma("compare", path, *job, "--grid", "array.users=5,3", "--out", tmp_path)
    assert outcome.status == 0 and "with array.users=5: pattern is left out" in outcome.err
    assert "varied: array.users" in outcome.out and "3 users" not in outcome.out
    result = bb.load_result(tmp_path / "compare.json")
    alone = bb.compare_schemes(PLUTO, 20, schemes="pattern,tdma", frames=2, workers=1)
    cell = {"settings": {"array.users": 3}}
    assert figures(result)[1:] == [point | cell for point in figures(alone)]
    assert result.differences == [gap.model_copy(update=cell) for gap in alone.differences]
    assert [row["array.users"] for row in result.rows()] == [5] * 5 + [3] * 6
    (axes,) = bb.plot_result(result)["compare"].axes
    assert axes.get_xlabel() == "number of users" and list(axes.lines[-1].get_xdata()) == [3, 5]


def test_cells_with_no_numeric_key_have_a_table_and_a_panel_each():
    grid = {"adaptive.goal": ["sum", "max-min"]}
    result = bb.compare_schemes(PLUTO, 20, grid=grid, schemes="tdma", frames=6, workers=1)
    for_sum, for_worst = result.points
    assert for_worst.utility_bps == pytest.approx(min(u.goodput_bps for u in for_worst.users))
    assert for_sum.utility_bps == for_sum.goodput_bps
    assert for_sum.goodput_bps_per_hz == pytest.approx(for_sum.goodput_bps / (104 * 30e3))
    assert ["minimum" in table.headers for table in summary(result).tables[::2]] == [False, True]
    titles = [axes.get_title("left") for axes in bb.plot_result(result)["utility"].axes]
    assert titles == ["(a) adaptive.goal=sum", "(b) adaptive.goal=max-min"]


def test_a_scheme_that_misses_a_floor_is_not_the_best():
    def first_user_only(channels, weights):
        return strongest_zf(channels[:, :, :1], weights[..., :1])

    keys = {"channel.model": "awgn", "channel.user_gain_db": [0, -20, -20], "adaptive.goal": "sum"}
    scenario = bb.load_scenario(PLUTO, keys | {"adaptive.min_rate_bps": [0, 3e5, 0]})
    schemes = [first_user_only, "tdma"]
    result = bb.compare_schemes(scenario, 25, schemes=schemes, frames=20, workers=1)
    greedy, tdma = result.points
    assert greedy.goodput_bps > tdma.goodput_bps and tdma.users[1].goodput_bps > 3e5
    assert [greedy.missed_floors(), tdma.missed_floors()] == [[2], []]
    assert [row[3:5] for row in summary(result).tables[0].rows] == [
        ["-", "missed"],
        ["best", "met"],
    ]
    assert any("user(s) 2 got less than adaptive.min_rate_bps" in each for each in result.warnings)


@pytest.mark.parametrize("name", ["kept.json", "compare-{digest}.json"])
def test_a_comparison_that_was_begun_with_six_default_schemes_resumes(name, tmp_path):
    def study(schemes):
        comparison = Comparison(PLUTO, 10, None, schemes, frames=1, level=None, virtual=False)
        return comparison.complete(Workers(1), tmp_path / name.format(digest=comparison.digest))

    begun, resumed = study(SIX), study(None)
    assert resumed.points == begun.points and study(None).points == begun.points
    assert any("begun without mimo-noma and hrs" in warning for warning in resumed.warnings)


def test_by_default_there_are_eight_schemes_and_each_has_its_own_colour_and_marker():
    compared = bb.compare_schemes(PLUTO, 20, frames=2, workers=1)
    assert [point.scheme for point in compared.points] == [*SIX, "mimo-noma", "hrs"]
    assert all(0 < point.capacity_share < 1 for point in compared.points)
    lines = bb.plot_result(compared)["compare"].axes[0].lines[1:]
    assert len({line.get_color() for line in lines}) == 8
    assert len({line.get_marker() for line in lines}) == 8
