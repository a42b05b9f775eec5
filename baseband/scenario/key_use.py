"""No setting is ignored in silence: each part of a command says which keys it uses."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from baseband.notices import Notice, notice
from baseband.precoding.adaptive.schemes import OFF
from baseband.precoding.transmitter import POWER_POLICIES
from baseband.scenario.channel_warnings import doppler_warnings
from baseband.scenario.contracts import CONTRACTS
from baseband.scenario.loading import load_scenario
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.plugins import changed_plugins, load_plugins, loaded_plugins
from baseband.scenario.schema import (
    KEYS,
    Scenario,
    chosen_keys,
    is_adaptive,
    uses_pattern,
    value_of,
    with_values,
)
from hw.channels.channel_file import replay_snr_db
from hw.channels.models import ChannelModel, doppler_at
from hw.channels.settings import CHANNEL_MODELS, model_kind
from hw.fields import Plugin

_GAIN_TOLERANCE_DB = 1.0
# A command uses these only if it names them as its own.
_COMMAND_KEYS = {
    "adaptive": "except on `pdma run`, `pdma rate` and `pdma compare`",
    "channel.block": "except on `pdma ber` at symbol level",
    "link.frames": "except on `pdma run`",
}


@dataclass(frozen=True)
class KeyUse:
    """What one part says: of the keys and tables in ``scope``, it uses only those in ``used``.

    Attributes:
        reason: Why the others are not used, as words to follow "has no effect".
    """

    scope: Collection[str]
    reason: str
    used: Collection[str] = ()

    def leaves_out(self, key: str) -> bool:
        table = key.partition(".")[0]
        return (key in self.scope or table in self.scope) and key not in self.used


@dataclass(frozen=True)
class Usage:
    """The keys that one command uses.

    Attributes:
        own_keys: Which it uses of ``adaptive``, ``channel.block`` and ``link.frames``.
        key_uses: What its bench, or its link at symbol level, and the command itself say. The
            transmitter, the channel model and the receiver are always asked.
    """

    own_keys: Collection[str]
    key_uses: Callable[[Scenario], Iterable[KeyUse]]

    def unused(self, scenario: Scenario) -> dict[str, str]:
        """Each key that cannot change the command's result, with the first reason given."""
        others = [
            KeyUse([key], reason)
            for key, reason in _COMMAND_KEYS.items()
            if key not in self.own_keys
        ]
        uses = list(chain(others, self.key_uses(scenario), _part_key_uses(scenario)))
        unused: dict[str, str] = {}
        for key in KEYS:
            for use in uses:
                if use.leaves_out(key):
                    unused.setdefault(key, use.reason)
        return unused

    def ready(self, scenario: Scenario) -> Scenario:
        """The scenario as the command runs it, with only the plug-ins that it uses loaded."""
        if "adaptive" not in self.own_keys:
            scenario = as_fixed_link(scenario)
        unused = self.unused(scenario)
        unloaded = {}
        for key in CONTRACTS:
            name = value_of(scenario, key)
            if key in unused and isinstance(name, Plugin):
                unloaded[key] = Plugin(name)
        used = [key for key in CONTRACTS if key not in unused]
        return load_plugins(with_values(scenario, unloaded), used)

    def warnings(self, scenario: Scenario) -> list[Notice]:
        """The warnings about settings that do not do what they seem to."""
        unused, chosen = self.unused(scenario), chosen_keys(scenario)
        by_reason = defaultdict(list)
        for key, reason in unused.items():
            if key in chosen:
                by_reason[reason].append(key)
        warnings = [
            notice(
                "unused-keys",
                "{keys} {verb} no effect {reason}",
                keys=", ".join(keys),
                verb="has" if len(keys) == 1 else "have",
                reason=reason,
            )
            for reason, keys in by_reason.items()
        ]
        if is_adaptive(scenario) and scenario.pattern.min_rate and "pattern.min_rate" not in unused:
            warnings.append(
                notice(
                    "floors-silence-pattern",
                    "after a sounding at which pattern.min_rate cannot be met, the pattern sends "
                    "nothing, and that counts as zero rate; set it to 0 to see what the pattern "
                    "can carry",
                )
            )
        if "channel.doppler_hz" not in unused:
            warnings += doppler_warnings(scenario)
        if "channel.path" not in unused:
            warnings += _file_warnings(scenario, unused)
        return warnings + changed_plugins(scenario)


def as_fixed_link(scenario: Scenario) -> Scenario:
    """The scenario with no adaptive scheme, and so with its pattern checked."""
    return load_scenario(scenario, {"adaptive.scheme": OFF}) if is_adaptive(scenario) else scenario


def as_coded_link(scenario: Scenario) -> Scenario:
    """The scenario with the code switched on, if it is adaptive."""
    return with_values(scenario, {"link.code": "ldpc"}) if is_adaptive(scenario) else scenario


def design_keys(scenario: Scenario) -> list[str]:
    """The keys of ``[link]`` that the power policy uses, if it designs for the receiver."""
    if uses_pattern(scenario) and policy_of(scenario).power.searches:
        return ["link.modulation", "link.detector"]
    return []


def known_model(scenario: Scenario) -> ChannelModel | None:
    """The channel model, unless it is a plug-in that has not been loaded, and so must not run."""
    loaded = [plugin.record.key for plugin in loaded_plugins(scenario)]
    if isinstance(scenario.channel.model, Plugin) and "channel.model" not in loaded:
        return None
    return model_of(scenario)


def channel_moves(scenario: Scenario) -> bool:
    """Whether the scenario's channel changes after a sounding, as far as that is known."""
    if not doppler_at(scenario.channel, scenario.radio.carrier_hz):
        return False
    model = known_model(scenario)
    return model is None or model.doppler_hz > 0


def delay_key_uses(scenario: Scenario) -> Iterator[KeyUse]:
    """What a link in emulated time says. Only a channel that moves makes that time matter."""
    if not channel_moves(scenario):
        remedy = "give a fading channel.model a channel.doppler_hz or a channel.speed_kmh"
        yield KeyUse(["link.feedback_delay_s"], f"on a channel that stands still; {remedy}")


def _part_key_uses(scenario: Scenario) -> Iterator[KeyUse]:
    """What the transmitter, the channel model and the receiver say."""
    yield from _adaptation_key_uses(scenario)
    if scenario.pattern.matrix is not None:
        yield KeyUse(["pattern.scheme"], "beside pattern.matrix; leave one out")
    used = [f"pattern.{key}" for key in policy_of(scenario).power.keys]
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


def _file_warnings(scenario: Scenario, unused: Collection[str]) -> Iterator[Notice]:
    channel = scenario.channel
    gain_db = 10 * np.log10(model_of(scenario).band_power())
    if abs(gain_db) > _GAIN_TOLERANCE_DB:
        yield notice(
            "file-not-normalized",
            "the entries of channel.path have a mean power of {gain_db:+.1f} dB, so the true SNR "
            "differs from the stated one by as much; set channel.normalize = true",
            gain_db=gain_db,
        )
    measured_db = replay_snr_db(Path(channel.path or ""))
    if measured_db is None:
        return
    changed = []
    if abs(channel.snr_db - measured_db) > 0.05 and "channel.snr_db" not in unused:
        changed.append("channel.snr_db")
    if any(channel.user_gain_db or ()):
        changed.append("channel.user_gain_db")
    if changed:
        yield notice(
            "replay-changed",
            "channel.path was measured at {measured_db:g} dB, and holds each user's own gain; to "
            "replay it as it was, leave out {keys}",
            measured_db=measured_db,
            keys=" and ".join(changed),
        )
