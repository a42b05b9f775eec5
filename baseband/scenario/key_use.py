"""No setting is ignored in silence: each part of a command says which keys it uses."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass

from baseband.notices import Notice, notice
from baseband.precoding.adaptive.schemes import OFF
from baseband.precoding.transmitter import POWER_POLICIES
from baseband.scenario.channel_warnings import doppler_warnings, file_warnings
from baseband.scenario.contracts import CONTRACTS
from baseband.scenario.loading import load_scenario
from baseband.scenario.parts import model_of, power_of
from baseband.scenario.plugins import LoadedPlugin, changed_plugins, load_plugins, named_plugins
from baseband.scenario.schema import (
    KEYS,
    Scenario,
    chosen_keys,
    is_adaptive,
    uses_pattern,
    with_values,
)
from hw.channels.models import ChannelModel, doppler_at
from hw.channels.settings import CHANNEL_MODELS, model_kind
from hw.fields import Plugin

_TABLES = {name: [k for k in KEYS if k.startswith(f"{name}.")] for name in Scenario.model_fields}
# A command uses these only if they are among its ``own_keys``.
_COMMAND_KEYS = {
    "adaptive": "except on `pdma run`, `pdma rate` and `pdma compare`",
    "channel.block": "except on `pdma ber` at symbol level",
    "link.frames": "except on `pdma run`",
}


@dataclass(frozen=True)
class KeyUse:
    """Of the keys and tables in ``scope``, a part of the link uses only the keys in ``used``.

    Attributes:
        reason: Why the other keys are not used, as words to follow "has no effect".
    """

    scope: Collection[str]
    reason: str
    used: Collection[str] = ()


@dataclass(frozen=True)
class Usage:
    """The keys that one command uses.

    Attributes:
        own_keys: Which of ``adaptive``, ``channel.block`` and ``link.frames`` the command uses.
        key_uses: The ``KeyUse`` of the command, and of its bench or its symbol-level link. Those
            of the transmitter, the channel model and the receiver are always added.
    """

    own_keys: Collection[str]
    key_uses: Callable[[Scenario], Iterable[KeyUse]]

    def unused(self, scenario: Scenario) -> dict[str, str]:
        """Each key that cannot change the command's result, with the first reason given."""
        uses = [
            KeyUse([k], reason) for k, reason in _COMMAND_KEYS.items() if k not in self.own_keys
        ]
        reasons: dict[str, str] = {}
        for use in [*uses, *self.key_uses(scenario), *_part_key_uses(scenario)]:
            keys = (key for name in use.scope for key in _TABLES.get(name, [name]))
            reasons = {key: use.reason for key in keys if key not in use.used} | reasons
        return {key: reasons[key] for key in KEYS if key in reasons}

    def ready(self, scenario: Scenario) -> Scenario:
        """The scenario as the command runs it. Only the plug-ins that it uses are loaded."""
        if "adaptive" not in self.own_keys:
            scenario = as_fixed_link(scenario)
        plugins = named_plugins(scenario)
        if not plugins:
            return scenario
        unused = self.unused(scenario)
        unloaded = {key: Plugin(name) for key, name in plugins.items() if key in unused}
        return load_plugins(with_values(scenario, unloaded), plugins.keys() - unused.keys())

    def warnings(self, scenario: Scenario) -> list[Notice]:
        """Warnings about settings that do not do what the user may expect."""
        unused, chosen = self.unused(scenario), chosen_keys(scenario)
        by_reason = defaultdict(list)
        for key, reason in unused.items():
            if key in chosen:
                by_reason[reason].append(key)
        warnings = []
        for reason, keys in by_reason.items():
            verb = "has" if len(keys) == 1 else "have"
            text = "{keys} {verb} no effect {reason}"
            warnings.append(
                notice("unused-keys", text, keys=", ".join(keys), verb=verb, reason=reason)
            )
        if is_adaptive(scenario) and scenario.pattern.min_rate and "pattern.min_rate" not in unused:
            text = (
                "after a sounding at which pattern.min_rate cannot be met, the pattern sends "
                "nothing, and that counts as zero rate; set it to 0 to see what the pattern "
                "can carry"
            )
            warnings.append(notice("floors-silence-pattern", text))
        if "channel.doppler_hz" not in unused:
            warnings += doppler_warnings(scenario)
        if "channel.path" not in unused:
            warnings += file_warnings(scenario, unused)
        return warnings + changed_plugins(scenario)


def as_fixed_link(scenario: Scenario) -> Scenario:
    """The scenario with its adaptive scheme switched off. Its pattern is then checked."""
    return load_scenario(scenario, {"adaptive.scheme": OFF}) if is_adaptive(scenario) else scenario


def as_coded_link(scenario: Scenario) -> Scenario:
    """The scenario with the code switched on, if it is adaptive."""
    return with_values(scenario, {"link.code": "ldpc"}) if is_adaptive(scenario) else scenario


def design_keys(scenario: Scenario) -> list[str]:
    """The keys of ``[link]`` that the power policy uses, if it designs for the receiver."""
    if uses_pattern(scenario) and power_of(scenario).searches:
        return ["link.modulation", "link.detector"]
    return []


def known_model(scenario: Scenario) -> ChannelModel | None:
    """The channel model, unless it is a plug-in that has not been loaded, and so must not run."""
    name = scenario.channel.model
    if isinstance(name, Plugin) and not isinstance(name.function, LoadedPlugin):
        return None
    return model_of(scenario)


def channel_moves(scenario: Scenario) -> bool:
    """Whether the scenario's channel changes after a sounding, as far as that is known."""
    if not doppler_at(scenario.channel, scenario.radio.carrier_hz):
        return False
    model = known_model(scenario)
    return model is None or model.doppler_hz > 0


def delay_key_uses(scenario: Scenario) -> Iterator[KeyUse]:
    """In emulation, a feedback delay matters only if the channel moves."""
    if not channel_moves(scenario):
        remedy = "give a fading channel.model a channel.doppler_hz or a channel.speed_kmh"
        yield KeyUse(["link.feedback_delay_s"], f"on a channel that stands still; {remedy}")


def _part_key_uses(scenario: Scenario) -> Iterator[KeyUse]:
    """The keys that the transmitter, the channel model and the receiver use."""
    yield from _adaptation_key_uses(scenario)
    if scenario.pattern.matrix is not None:
        yield KeyUse(["pattern.scheme"], "beside pattern.matrix; leave one out")
    used = [f"pattern.{key}" for key in power_of(scenario).keys]
    for name, other in POWER_POLICIES.items():
        scope = [f"pattern.{key}" for key in other.keys]
        yield KeyUse(scope, f'with this power policy; set pattern.power = "{name}"', used)
    used = [f"channel.{key}" for key in model_kind(scenario.channel.model).keys]
    for name, model in CHANNEL_MODELS.items():
        scope = [f"channel.{key}" for key in model.keys]
        yield KeyUse(scope, f'with this channel; set channel.model = "{name}"', used)
    if scenario.array.clusters == 1:
        keys = ["array.grouping", "channel.cross_gain_db"]
        yield KeyUse(keys, "with one cluster; raise array.clusters")
    if scenario.link.code == "none":
        yield KeyUse(["link.code_rate"], 'without a code; set link.code = "ldpc"')
    if scenario.link.csi == "perfect":
        yield KeyUse(["link.estimator"], 'with perfect CSI; set link.csi = "estimated"')


def _adaptation_key_uses(scenario: Scenario) -> Iterator[KeyUse]:
    if not is_adaptive(scenario):
        yield KeyUse(["adaptive"], "without an adaptive.scheme", used=["adaptive.scheme"])
        return
    if scenario.adaptive.goal != "sum":
        yield KeyUse(["adaptive.weights"], 'with this goal; set adaptive.goal = "sum"')
    if isinstance(scenario.adaptive.scheme, Plugin):
        reason = 'on your own scheme, unless it calls context.plans("pattern")'
        yield KeyUse(["array.beams", "pattern"], reason, used=CONTRACTS)
    elif not uses_pattern(scenario):
        yield KeyUse(["array.beams", "pattern"], "on a scheme that forms its own beams")
    used = design_keys(scenario)
    if isinstance(scenario.link.detector, Plugin):
        used.append("link.detector")
    yield KeyUse(
        ["link.modulation", "link.detector", "link.code_rate"],
        "on an adaptive link, which chooses its rates and decodes by MMSE and SIC",
        used,
    )
