import numpy as np
import pytest
from scipy.special import exp1

from baseband.analysis.rates import delivered_rates
from baseband.errors import InputError
from baseband.experiments.rate.drop_rates import channel_batches
from baseband.experiments.rate.results import RateFigures, RateResult, mean_rates
from baseband.experiments.rate.study import rate_study
from baseband.precoding.beamformers import zf_beams
from baseband.report.summary import summary
from baseband.scenario.loading import load_scenario
from baseband.scenario.parts import model_of
from baseband.study.means import Means

CELL = {"channel.model": "cell", "channel.snr_db": 10, "pattern.normalize": False}
SINGLE = {f"array.{key}": 1 for key in ("tx_antennas", "rx_antennas", "beams", "users")}
OPTIMUM = {"pattern.power": "sum-rate"}

# From a separate, literal numpy implementation on 6,000 drops, to one decimal. For each scheme:
# (11) and delivered at μ = 0.25 and at μ = 4; then the optimum's (11), its delivered rate with
# shared and with independent streams, and its users served.
REFERENCE_DROPS = 6000
REFERENCE = {
    ("oma", 3): (11.5, 11.5, 11.5, 11.5, 11.5, 11.5, 11.5, 3.0),
    ("pnoma", 6): (22.5, 24.1, 23.2, 24.7, 23.3, 25.2, 25.2, 3.0),
    ("pdma", 5): (13.2, 14.3, 17.1, 17.8, 27.5, 15.9, 30.0, 1.5),
    ("pdma", 7): (15.9, 16.8, 25.3, 26.9, 33.7, 17.8, 35.7, 1.3),
}


def study(overrides, drops=100, preset="paper-3x5"):
    return rate_study(load_scenario(preset, overrides), drops)


@pytest.mark.parametrize(("scheme", "users"), REFERENCE)
def test_the_reference_table_is_met_within_sampling_error(scheme, users):
    drops, cell = 500, CELL | {"pattern.scheme": scheme, "array.users": users}
    policies = {}, {"pattern.mu": 4}, OPTIMUM, OPTIMUM | {"pattern.streams": "independent"}
    low_mu, high_mu, shared, independent = (study(cell | each, drops) for each in policies)
    measured = [
        *((r, name) for r in (low_mu, high_mu, shared) for name in ("sum_rate", "delivered_rate")),
        (independent, "delivered_rate"),
        (shared, "users_served"),
    ]
    for (result, name), expected in zip(measured, REFERENCE[scheme, users], strict=True):
        mean = getattr(result, name)
        error = (getattr(result, f"{name}_high") - mean) / 1.96
        assert abs(mean - expected) <= 3 * error * np.sqrt(1 + drops / REFERENCE_DROPS) + 0.05
    assert independent.sum_rate == pytest.approx(shared.sum_rate)
    assert 110 < shared.radiated_db < 125


@pytest.mark.parametrize(("model", "drops"), [("rayleigh", 4000), ("multipath", 300)])
def test_one_antenna_reaches_the_ergodic_capacity_of_rayleigh_fading(model, drops):
    result = study(SINGLE | {"channel.model": model, "channel.snr_db": 10}, drops)
    capacity = np.exp(0.1) * exp1(0.1) / np.log(2)
    half = result.delivered_rate_high - result.delivered_rate
    assert abs(result.delivered_rate - capacity) < 1.5 * half < 0.2
    assert result.sum_rate == pytest.approx(result.delivered_rate)


def test_intervals_cover_that_capacity_about_95_times_in_100():
    capacity, covered = np.exp(1) * exp1(1) / np.log(2), 0
    for gains in np.random.default_rng(1).exponential(size=(200, 50)):
        fields = mean_rates(Means.of(50, {"sum_rate": np.log2(1 + gains)}), users=1)
        covered += fields["sum_rate_low"] <= capacity <= fields["sum_rate_high"]
    assert 180 <= covered <= 198


def test_two_user_noma_on_a_fixed_channel_is_exact():
    noma = {"array.users": 2, "pattern.scheme": "pnoma", "channel.model": "awgn"}
    result = study(SINGLE | noma | {"channel.snr_db": 10})
    rates = np.log2([1 + 8 / 3, 1 + 2])
    assert [user.delivered_rate for user in result.users] == pytest.approx(rates)
    assert result.fairness == pytest.approx(rates.sum() ** 2 / 2 / (rates**2).sum())
    assert result.drops == 1 and result.sum_rate_low == result.sum_rate == result.sum_rate_high


def test_rates_follow_the_users_of_a_file_whatever_their_columns(tmp_path):
    np.save(tmp_path / "h.npy", np.sqrt([[4, 9, 1]] * 2).reshape(2, 3, 1, 1))
    file = {"channel.model": "file", "channel.path": tmp_path / "h.npy", "channel.snr_db": 0}
    noma = {"array.users": 3, "pattern.scheme": "pnoma", "pattern.order": "gain"}
    result = study(SINGLE | file | noma | OPTIMUM)
    assert [user.served for user in result.users] == [0, 1, 0]
    assert [user.delivered_rate for user in result.users] == pytest.approx([0, np.log2(10), 0])
    assert result.drops == 2 and "2 drop(s) come from the 2 snapshot(s)" in result.warnings[-1]


@pytest.mark.parametrize("streams", ["shared", "independent"])
@pytest.mark.parametrize("power", ["fixed-ratio", "sum-rate"])
@pytest.mark.parametrize("model", ["awgn", "cell", "multipath"])
def test_normalised_beams_radiate_the_snr(model, power, streams):
    keys = {"channel.model": model, "pattern.power": power, "pattern.streams": streams}
    result = study(keys | {"channel.snr_db": 17}, 3)
    assert (result.radiated_db_low, result.radiated_db_high) == pytest.approx((17, 17))
    assert sum(user.delivered_rate for user in result.users) == pytest.approx(result.delivered_rate)
    assert RateResult.model_validate_json(result.to_json()) == result


def test_a_minimum_rate_serves_everyone_and_costs_sum_rate():
    free, fair = (study(CELL | OPTIMUM | {"pattern.min_rate": rate}) for rate in (0, 0.1))
    assert free.users_served <= 3 and fair.users_served == 5 and fair.infeasible_drops == 0
    assert min(user.sum_rate for user in fair.users) >= 0.1 - 1e-9 and fair.sum_rate < free.sum_rate


def test_it_warns_when_the_minimum_rate_holds_on_paper_only():
    """A shared symbol counts towards C3 on each of its beams, and is delivered once."""
    result = study(OPTIMUM | {"pattern.min_rate": 1, "channel.snr_db": 20}, 50)
    assert min(user.sum_rate for user in result.users) >= 1 - 1e-6
    assert any("delivered less than pattern.min_rate" in text for text in result.warnings)


def test_no_power_is_spent_on_independent_streams_that_cannot_arrive():
    scenario = load_scenario("paper-3x5", ["pattern.streams=independent", "channel.snr_db=20"])
    (channels,) = channel_batches(scenario, model_of(scenario), 50)
    # Of the powers 16 : 4 : 1 on each beam, those that reach their user, by column and then beam.
    powers = np.array([[16, 0, 0, 1, 0], [0, 4, 0, 0, 0], [0, 0, 4, 0, 1]]) * 100 / 26
    effective = channels[:, 0] @ zf_beams(channels[:, 0, :3])[:, None]
    expected = delivered_rates(effective, np.sqrt(powers), range(5)).sum(axis=1).mean()
    assert rate_study(scenario, 50).delivered_rate == pytest.approx(expected)


def test_infeasible_drops_count_as_zero_and_the_named_snr_mends_them():
    demanding = CELL | OPTIMUM | {"pattern.min_rate": 2}
    result = study(demanding, 600)
    assert 0 < result.infeasible_drops < 600
    assert result.users_served == pytest.approx(5 * (1 - result.infeasible_drops / 600))
    assert "C3" in result.warnings[-1]
    enough, short = ({"channel.snr_db": result.needed_snr_db - less} for less in (0, 0.1))
    assert study(demanding | enough, 600).infeasible_drops == 0
    assert study(demanding | short, 600).infeasible_drops > 0


def test_one_drop_of_a_fading_channel_has_no_interval():
    assert study({}, 1).sum_rate_low is None


def test_a_table_says_once_that_there_are_too_few_drops_for_an_interval():
    result = study({"channel.snr_db": 0, "channel.model": "cell"}, 2)
    assert result.delivered_rate_high > 1.5 * result.delivered_rate > 1.5
    intervals = {label: interval for label, _, interval in summary(result).tables[0].rows}
    assert intervals["delivered"] == "?" and intervals["radiated dB"] == "0.00 to 0.00"
    assert repr(result).count("too few drops") == 1


@pytest.mark.parametrize("drops", [0, -1, 2.5, True, 10**7])
def test_bad_drops_are_refused(drops):
    with pytest.raises(InputError, match="drops"):
        study({}, drops)


def test_min_ber_is_studied_through_its_own_precoder():
    keys = {"pattern.power": "min-ber", "channel.snr_db": 20}
    result = study(keys, 2, "pluto-1x2")
    # Two users who hear one beam equally well share its capacity, whatever their powers.
    assert result.sum_rate == pytest.approx(np.log2(101)) and result.users_served == 2
    assert result.radiated_db == pytest.approx(20)


def test_with_floors_the_order_of_equation_10_is_given_beside_the_links(tmp_path):
    np.save(tmp_path / "h.npy", np.sqrt([1, 100]).reshape(1, 2, 1, 1))
    file = {"channel.model": "file", "channel.path": tmp_path / "h.npy", "channel.snr_db": 10}
    noma = {"array.users": 2, "pattern.scheme": "pnoma", "pattern.min_rate": np.log2(1.1)}
    result = study(SINGLE | file | noma | OPTIMUM)
    # The weak user's floor takes 1 of the power of 10, so the link sends the strong user first.
    assert result.gain_order_rate == pytest.approx(np.log2(1.1) + np.log2(1 + 900))
    assert result.delivered_rate == pytest.approx(np.log2(1.1) + np.log2(1 + 900 / 101))
    assert any("weakest user first delivers 9.95" in text for text in result.warnings)


def test_time_sharing_over_repeated_snapshots_is_said_to_be_that(tmp_path):
    np.save(tmp_path / "two.npy", np.array([[1, 0.5], [0.5, 1]], complex).reshape(2, 2, 1, 1))
    array = {"tx_antennas": 1, "rx_antennas": 1, "users": 2}
    channel = {"model": "file", "path": str(tmp_path / "two.npy"), "snr_db": 0}
    result = rate_study({"array": array, "channel": channel, "adaptive": {"scheme": "tdma"}}, 10)
    assert result.delivered_rate == pytest.approx(1)  # the stronger user of each snapshot
    assert "the 10 drop(s) come from the 2 snapshot(s)" in result.warnings[-2]
    assert result.fairness == 0.5 and result.warnings[-1].endswith("mean rates is 1.00")


@pytest.mark.parametrize(
    ("keys", "drops"),
    [
        ({"pattern.power": "sum-rate", "pattern.order": "listed", "pattern.min_rate": 4}, 1600),
        ({"adaptive.scheme": "tdma", "link.csi_error_db": -10}, 70),
    ],
)
def test_workers_and_an_interruption_change_nothing(keys, drops, tmp_path):
    scenario = load_scenario("pluto-2x3", keys)

    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rate_study(scenario, drops, checkpoint=tmp_path / "state", progress=interrupt)
    steps = []
    resumed = rate_study(
        scenario, drops, checkpoint=tmp_path / "state", progress=lambda *step: steps.append(step)
    )
    assert len(steps) == 2 and resumed == rate_study(scenario, drops, workers=2)


def figures_of(record):
    return {name: getattr(record, name) for name in RateFigures.model_fields}


@pytest.mark.parametrize(
    ("keys", "grid"),
    [
        ({}, {"pattern.mu": [0.1, 0.4]}),
        ({"link.csi_error_db": -10}, {"adaptive.scheme": ["off", "tdma"]}),
    ],
)
def test_each_point_is_the_single_study_of_its_scenario_on_the_same_drops(keys, grid, monkeypatch):
    monkeypatch.setattr("baseband.study.engine._RUNNING_POINTS", 3)
    scenario = load_scenario("pluto-2x3", keys | {"pattern.power": "fixed-ratio"})
    sweep = rate_study(scenario, 25, snr_db="0,20", grid=grid)
    assert [point.snr_db for point in sweep.points] == [0, 20, 0, 20]
    for point in sweep.points:
        alone = load_scenario(scenario, point.settings | {"channel.snr_db": point.snr_db})
        assert figures_of(point) == figures_of(rate_study(alone, 25))
    assert sweep.points[1].capacity == pytest.approx(sweep.points[3].capacity, rel=1e-12)
    assert RateResult.model_validate_json(sweep.to_json()) == sweep


def test_a_result_has_figures_of_its_own_only_if_it_has_one_point():
    plain, one = study({"channel.snr_db": 7}, 5), rate_study(drops=5, snr_db=7)
    assert plain.points == [] and figures_of(one.points[0]) == figures_of(plain)
    assert figures_of(one) == figures_of(plain) and one.scenario.channel.snr_db == 7
    several = rate_study(drops=5, snr_db=[7, 8])
    assert not any(figures_of(several).values())
    row = several.rows()[0]
    assert plain.rows()[0].items() <= row.items()
    assert (row["total_delivered_rate"], row["capacity"]) == (plain.delivered_rate, plain.capacity)


def test_a_grid_over_schemes_needs_no_pattern_that_fits_the_array():
    crowded = {"array": {"tx_antennas": 2, "rx_antennas": 1, "users": 3}}
    assert rate_study(crowded, 1, grid=["adaptive.scheme=tdma,sdma"]).points[1].delivered_rate > 0
    with pytest.raises(InputError, match="zero forcing"):
        rate_study(crowded, 1, grid=["seed=1,2"])


def test_a_sweep_s_warning_names_the_point_whose_numbers_it_gives():
    scenario = load_scenario("paper-3x5", OPTIMUM | {"pattern.min_rate": 8})
    (warning,) = (w for w in rate_study(scenario, 3, snr_db=[0, 5, 150]).warnings if "(13)" in w)
    assert warning.startswith("first at snr_db=0.0: ")


@pytest.mark.parametrize("rates", [(0.5, 2), (2, 0.5)])
def test_outage_with_a_rate_for_each_user_has_the_closed_form_of_two_user_noma(rates):
    """A user decodes its stream under the other one, or after it has cancelled the other one."""
    drops, shares, needed = 4000, np.array([0.8, 0.2]), 2.0 ** np.array(rates) - 1
    margins = shares - needed * shares[::-1]
    under_other = np.where(margins > 0, needed / margins, np.inf)
    least_snr = np.minimum(under_other, np.maximum(under_other[::-1], needed / shares))
    result = rate_study("near-far-1x2", drops, snr_db=[15, 25], outage_rate=rates)
    assert result.outage_rate == list(rates)
    for point in result.points:
        mean_snr = 10 ** (point.snr_db / 10) * np.array([0.1, 1])
        for user, exact in zip(point.users, 1 - np.exp(-least_snr / mean_snr), strict=True):
            assert abs(user.outage - exact) < 4 * np.sqrt(exact * (1 - exact) / drops)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outage_rate": "1,x"}, "a rate above 0"),
        ({"outage_rate": [1, 0, 1, 1, 1]}, "a rate above 0"),
        ({"outage_rate": []}, "a rate above 0"),
        ({"outage_rate": [1] * 5, "grid": {"array.users": [5, 6]}}, "users=6: .* 5 rates"),
        ({"outage_rate": 1, "grid": ["adaptive.scheme=off,sdma"]}, "sdma: .* fixed rates"),
        ({"grid": ["link.detector=sic,ml"]}, "no effect"),
    ],
)
def test_bad_sweeps_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        rate_study(**options)


def test_max_min_shares_out_a_fixed_channel_and_a_goodput_floor_is_named_as_unused():
    adaptive = {"adaptive.scheme": "tdma", "adaptive.goal": "max-min", "adaptive.min_rate_bps": 1e5}
    channel = {"channel.user_gain_db": [-10, 0], "channel.snr_db": 10}
    result = study(adaptive | channel, 200, "pluto-1x2")
    equal_rate = 1 / (1 / np.log2(1 + 1) + 1 / np.log2(1 + 10))
    assert [user.delivered_rate for user in result.users] == pytest.approx([equal_rate] * 2, 0.05)
    assert any("adaptive.min_rate_bps has no effect" in text for text in result.warnings)
