"""What a scheme of the user's own may ask of the link."""

from dataclasses import replace
from functools import partial, wraps

import numpy as np
import pytest

import baseband as bb
from baseband.link.adaptation import AdaptiveTransmitter
from baseband.precoding.adaptive.schemes import SCHEMES
from baseband.precoding.plan import precoder_of
from baseband.scenario.plugins import load_plugins
from examples.own_decoding_scheme import near_cancels
from examples.own_scheme import strongest_zf
from tests.reference import gaussian

POOR_CSI = {
    "link.csi_error_db": -15,
    "channel.snr_db": 25,
    "pattern.power": "fixed-ratio",
    "waveform.symbols": 11,
    "waveform.sounding_interval": 1,
}
CHANNELS = 20 * gaussian(np.random.default_rng(1), 1, 3, 1, 2)
ERRORS = np.array([0.1, 0.2, 0.3])


def built_in(channels, weights, context, name):
    return context.plans(name)


def plan_with(scheme, channels=CHANNELS, errors=ERRORS, **keys):
    scenario = bb.load_scenario("pluto-2x3", {"adaptive.scheme": scheme} | keys)
    return AdaptiveTransmitter(load_plugins(scenario)).plan(channels.copy(), errors.copy())


def same(first, second):
    return all(np.array_equal(value, getattr(second, key)) for key, value in vars(first).items())


def scores(scheme, model):
    keys = POOR_CSI | {"adaptive.scheme": scheme, "channel.model": model}
    scenario = bb.load_scenario("pluto-2x3", keys)
    (point,) = bb.compare_schemes(scenario, 25, schemes=[scheme], frames=2, workers=1).points
    assert point.goodput_bps > 0
    return (
        point.users,
        bb.rate_study(scenario, drops=2).users,
        bb.run_link(scenario, frames=1).users,
    )


@pytest.mark.parametrize("name", SCHEMES)
def test_a_plug_in_that_wraps_a_built_in_scheme_gets_the_same_plan(name):
    keys = {"pattern.power": "fixed-ratio"}
    assert same(plan_with(partial(built_in, name=name), **keys), plan_with(name, **keys))


@pytest.mark.parametrize(("name", "model"), [("pattern", "multipath"), ("rsma", "rayleigh")])
def test_a_plug_in_that_wraps_a_built_in_scheme_scores_the_same(name, model):
    assert scores(partial(built_in, name=name), model) == scores(name, model)


def test_it_scores_the_same_in_a_contest_on_the_waveform():
    scenario = bb.load_scenario("pluto-2x3", POOR_CSI)
    schemes = ["rsma", partial(built_in, name="rsma")]
    result = bb.compare_schemes(
        scenario, 25, schemes=schemes, frames=2, level="waveform", workers=1
    )
    assert result.points[0].users == result.points[1].users


def test_the_errors_are_those_exceeded_at_the_target_bler():
    seen = []
    plan_with(lambda g, w, context: seen.append(context.errors) or [])
    variances = ERRORS * (1 - ERRORS / np.mean(abs(CHANNELS) ** 2, axis=(0, 2, 3)))  # after Wiener
    assert seen[0] == pytest.approx(-np.log(bb.load_scenario().adaptive.target_bler) * variances)


def passed_on(function):
    return wraps(function)(lambda *arguments: function(*arguments))


def with_an_option(channels, weights, option=7):
    assert option == 7
    return strongest_zf(channels, weights)


class Plain:
    def __call__(self, channels, weights):
        return strongest_zf(channels, weights)


@pytest.mark.parametrize(
    "scheme",
    [
        lambda *arguments, **options: strongest_zf(*arguments, **options),
        lambda channels, weights, *more: with_an_option(channels, weights, *more),
        passed_on(with_an_option),
        with_an_option,
        partial(with_an_option, option=7),
        partial(lambda first, channels, weights: strongest_zf(channels, weights), 1),
        partial(
            lambda channels, weights, context: with_an_option(channels, weights, context), context=7
        ),
        Plain(),
    ],
)
def test_a_scheme_of_two_parameters_is_given_no_context(scheme):
    assert same(plan_with(scheme), plan_with(strongest_zf))


class WithContext:
    def __call__(self, channels, weights, context=None):
        return context.plans("sdma")


@pytest.mark.parametrize(
    "scheme",
    [
        lambda channels, weights, link: link.plans("sdma"),
        lambda channels, weights, *, context: context.plans("sdma"),
        lambda channels, weights, name="sdma", context=None: context.plans(name),
        passed_on(lambda channels, weights, context: context.plans("sdma")),
        WithContext(),
    ],
)
def test_a_scheme_that_asks_for_the_context_gets_it(scheme):
    assert same(plan_with(scheme), plan_with("sdma"))


@pytest.mark.parametrize("name", ["pattern", "pdma"])
def test_a_plug_in_cannot_spoil_the_link_s_arrays(name):
    def careless(channels, weights, context):
        given = [each for plan in context.plans(name) for each in vars(plan).values()]
        for array in (channels, weights, context.errors, *given):
            if array is not None:
                array[...] = 0
        return context.plans(name)

    assert same(plan_with(careless), plan_with(name))


def test_the_link_takes_the_best_of_a_list_in_which_some_plans_send_nothing():
    def several(channels, weights, context):
        return context.plans("tdma") + context.plans("sdma") + [context.optimise([0], [[1, 0, 0]])]

    assert same(plan_with(several), plan_with("sdma"))
    assert not plan_with(several, 0 * CHANNELS).weights.any()


def test_a_plan_s_own_owners_and_decoders_can_be_optimised_again():
    def again(channels, weights, context):
        return [context.optimise(plan.owners, plan.decoders) for plan in context.plans("tdma")]

    ours, theirs = (precoder_of(plan_with(scheme)) for scheme in (again, "tdma"))
    phases = np.exp(1j * np.angle(np.vecdot(ours, theirs, axis=1)))  # a beam's phase is free
    assert ours * phases == pytest.approx(theirs, abs=0.02)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda c: c.plans("off"), "takes one of pattern, tdma, .*not 'off'"),
        (lambda c: c.plans(["sdma"]), "takes one of"),
        (lambda c: c.optimise([1, 3], np.ones((2, 3))), "each stream's user, from 0 to 2"),
        (lambda c: c.optimise([0.5], np.ones((1, 3))), "each stream's user"),
        (lambda c: c.optimise([], []), "each stream's user"),
        (lambda c: c.optimise([0, 1], np.ones((3, 2))), r"shape \[2, 3\]"),
        (lambda c: c.optimise([0, 1], [[0, 1], [1]]), r"shape \[2, 3\]"),
        (lambda c: c.optimise([0], [[0, 1, 2]]), "true or false"),
        (lambda c: [None], "returned a NoneType"),
        (lambda c: [replace(p, weights=2 * p.weights) for p in c.plans("tdma")], "scale=None"),
        (
            lambda c: [replace(p, beams=2 * p.beams, scale=p.scale / 2) for p in c.plans("tdma")],
            "scale=None",
        ),
    ],
)
def test_a_bad_request_or_plan_is_explained(ask, message):
    with pytest.raises(bb.RunError, match=f"adaptive.scheme = .*{message}"):
        plan_with(lambda channels, weights, context: ask(context))


def test_a_pattern_that_does_not_fit_is_refused_only_when_it_is_asked_for():
    misfit = {"array.beams": 3}
    assert plan_with(partial(built_in, name="sdma"), **misfit).weights.any()
    with pytest.raises(bb.RunError, match="needs beams × rx_antennas = 3"):
        plan_with(partial(built_in, name="pattern"), **misfit)


def test_the_example_finds_the_pattern_in_which_a_near_user_cancels_two_beams():
    gains = 10 ** (np.array([7.5, 3.5, 35]) / 20)
    phases = np.pi * np.outer(np.sin(np.radians([-28, 32, 7])), range(2))
    channels = (gains[:, None] * np.exp(1j * phases)).reshape(1, 3, 1, 2)
    goal = {"adaptive.goal": "sum", "adaptive.weights": [5, 7, 1]}
    exact = np.zeros(3)
    ours, pdma = (plan_with(scheme, channels, exact, **goal) for scheme in (near_cancels, "pdma"))
    assert ours.decoders[0].tolist() == [[0, 1, 1], [1, 0, 1], [0, 0, 1]]

    def weighted_sum(plan):
        return np.array([5, 7, 1])[plan.owners[0]] @ (plan.bits_per_symbol * plan.code_rates)[0]

    assert weighted_sum(ours) == pytest.approx(weighted_sum(pdma), rel=0.03)
