"""Warnings about what a channel model can do with its Doppler, on the waveform and off it."""

from collections.abc import Iterator

from baseband.notices import Notice, notice
from baseband.scenario.parts import model_of
from baseband.scenario.schema import Scenario
from hw.channels.drawn import Drawn


def doppler_warnings(scenario: Scenario) -> Iterator[Notice]:
    """What had to be assumed to make a plug-in's channel move."""
    channel = scenario.channel
    model = model_of(scenario) if channel.doppler_hz or channel.speed_kmh else None
    if not isinstance(model, Drawn):
        return
    if not model.fading:
        yield notice(
            "doppler-without-fading",
            "channel.model = {model} gives the same channel in every draw, so Doppler has no "
            "effect; draw the channel from the generator that the function is given",
            model=channel.model,
        )
    elif not model.is_gaussian:
        yield notice(
            "doppler-not-gaussian",
            "the entries of channel.model = {model} are not complex Gaussian, so with Doppler they "
            "have their own distribution only at the start of a drop. Each user then keeps its "
            "power, and fades as in Jakes's model",
            model=channel.model,
        )
