import io

from baseband.experiments.rate.results import RateResult
from baseband.report.rate_plots import rate_figures
from baseband.report.style import PaperFigure

OPTIMUM = ("--drops", 20, "--set", "pattern.power=sum-rate")


def test_json_has_the_promised_fields_repeats_and_can_be_drawn(pdma):
    first, second = (pdma("rate", "paper-3x7", "--drops", 20, "--json") for _ in range(2))
    assert first.status == 0 and first.out == second.out
    promised = {"sum_rate", "delivered_rate", "users_served", "radiated_db", "infeasible_drops"}
    assert promised | {"format", "version", "scenario", "seed", "fairness"} <= set(first.json)
    figure = rate_figures(RateResult.model_validate_json(first.out))["rates"]
    heights = [bar.get_height() for bar in figure.axes[0].patches]
    assert heights[7:] == [user["delivered_rate"] for user in first.json["users"]]
    figure.savefig(io.BytesIO(), dpi=20)


def test_a_user_without_power_is_shown_as_not_served(pdma):
    outcome = pdma("rate", *OPTIMUM, "--set", "channel.model=awgn")
    assert outcome.status == 0 and "not served" in outcome.out


def test_a_study_with_no_feasible_drop_fails_and_says_what_would_do(pdma):
    outcome = pdma("rate", *OPTIMUM, "--set", "pattern.min_rate=8", "--json")
    assert outcome.status == 1 and "C3" in outcome.err and "dB more power" in outcome.err
    assert outcome.json["infeasible_drops"] == 20 and outcome.json["radiated_db"] is None


def test_bad_input_exits_with_2(pdma):
    assert pdma("rate", "--drops", 0).status == 2
    outcome = pdma("rate", "--set", "pattern.power=min-ber", "--set", "pattern.normalize=false")
    assert outcome.status == 2 and "pattern.normalize" in outcome.err


def test_the_error_is_the_infeasibility_even_if_the_capacity_is_left_out(pdma, monkeypatch):
    monkeypatch.setattr("baseband.experiments.rate.drop_rates._MOST_WORK", 0)
    outcome = pdma("rate", *OPTIMUM, "--set", "pattern.min_rate=8", "--json")
    *_, left_out, error = outcome.json["warnings"]
    assert outcome.status == 1 and "capacity" in left_out and "C3" in error


def test_a_sweep_writes_its_files_and_its_page_and_is_not_measured_twice(
    pdma, tmp_path, monkeypatch
):
    monkeypatch.setattr(PaperFigure, "picture", lambda self, ending, **_: ending.encode())
    command = ["rate", "near-far-1x2", "--snr", "10,20", "--drops", 20, "--workers", 1]
    command += ["--out", tmp_path, "--report", tmp_path / "r.html", "--json"]
    first, again = (pdma(*command, "--outage-rate", "1,2") for _ in range(2))
    assert first.status == 0 and first.json["outage_rate"] == [1, 2]
    assert again.out == first.out and "this study was finished" in again.err
    assert {path.stem for path in tmp_path.glob("*.pdf")} == {"rates", "user-rates", "outage"}
    assert (tmp_path / "r.html").read_text("utf-8").count("<figure") == 3
    other = pdma(*command, "--outage-rate", "2,1")
    assert other.status == 2 and "other settings" in other.err
