"""Which keys each command uses, so that no setting is ignored in silence."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np

from baseband.precoding.adaptive.schemes import OFF
from baseband.precoding.fixed_ratio import FIXED_RATIO
from baseband.precoding.transmitter import POWER_POLICIES
from baseband.scenario.backends import backend_kind
from baseband.scenario.contracts import CONTRACTS
from baseband.scenario.loading import load_scenario
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.plugins import load_plugins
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
from hw.channels.settings import CHANNEL_MODELS, model_kind
from hw.fields import Plugin

# `ber` and `compare` are at symbol level, and with `-waveform` at the other.
Command = Literal[
    "run",
    "doctor",
    "ber",
    "ber-waveform",
    "rate",
    "goodput",
    "export",
    "compare",
    "compare-waveform",
]

_ADAPTING = ("run", "rate", "compare", "compare-waveform")
_SYMBOL_LEVEL = ("ber", "rate", "goodput", "compare")

_FRAME = ("waveform.fft_size", "waveform.cyclic_prefix", "waveform.symbols")
_BOARDS = ("radio.tx_gain_db", "radio.rx_gain_db", "radio.timeout_s", "radio.retries")
_GAIN_TOLERANCE_DB = 1.0


def setting_warnings(scenario: Scenario, command: Command, *, virtual: bool = False) -> list[str]:
    """What any command says of settings that do not do what they seem to."""
    unused, chosen = unused_keys(scenario, command, virtual=virtual), chosen_keys(scenario)
    by_reason = defaultdict(list)
    for key in KEYS:
        if key in unused and key in chosen:
            by_reason[unused[key]].append(key)
    warnings = [
        f"{', '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect {reason}"
        for reason, keys in by_reason.items()
    ]
    adapts = is_adaptive(scenario) or command == "goodput"
    if adapts and scenario.pattern.min_rate and "pattern.min_rate" not in unused:
        warnings.append(
            "after a sounding at which pattern.min_rate cannot be met, the pattern sends nothing, "
            "and that counts as zero rate; set it to 0 to see what the pattern can carry"
        )
    if "channel.path" not in unused:
        gain_db = 10 * np.log10(model_of(scenario).tap_powers.sum())
        if abs(gain_db) > _GAIN_TOLERANCE_DB:
            warnings.append(
                f"the entries of channel.path have a mean power of {gain_db:+.1f} dB, so the true "
                "SNR differs from the stated one by as much; set channel.normalize = true"
            )
        warnings += _replay_warnings(scenario, unused)
    return warnings


def _replay_warnings(scenario: Scenario, unused: Collection[str]) -> list[str]:
    channel = scenario.channel
    if (measured_db := replay_snr_db(Path(channel.path or ""))) is None:
        return []
    changed = {
        "channel.snr_db": abs(channel.snr_db - measured_db) > 0.05,
        "channel.user_gain_db": any(channel.user_gain_db or ()),
    }
    keys = [key for key in changed if changed[key] and key not in unused]
    warning = (
        f"channel.path was measured at {measured_db:g} dB, and holds each user's own gain; to "
        f"replay it as it was, leave out {' and '.join(keys)}"
    )
    return [warning] * bool(keys)


def ready_for(scenario: Scenario, command: Command, *, virtual: bool = False) -> Scenario:
    """The scenario as the command runs it, with the plug-ins that it uses loaded, and no others."""
    if command not in _ADAPTING:
        scenario = as_fixed_link(scenario)
    elif is_adaptive(scenario) and command != "rate":
        scenario = with_values(scenario, {"link.code": "ldpc"})
    # Whether a key is used can depend on the channel's taps, and so on its plug-in.
    if _has_channel(scenario, command, virtual):
        scenario = load_plugins(scenario, ["channel.model"])
    unused = unused_keys(scenario, command, virtual=virtual)
    others = [key for key in CONTRACTS if key != "channel.model" and key not in unused]
    named = {key: value_of(scenario, key) for key in CONTRACTS if key in unused}
    bare = {key: Plugin(name) for key, name in named.items() if isinstance(name, Plugin)}
    return load_plugins(with_values(scenario, bare), others)


def as_fixed_link(scenario: Scenario) -> Scenario:
    """The scenario with no adaptive scheme, and so with its pattern checked."""
    return load_scenario(scenario, {"adaptive.scheme": OFF}) if is_adaptive(scenario) else scenario


def unused_keys(scenario: Scenario, command: Command, *, virtual: bool = False) -> dict[str, str]:
    """Each key that cannot change the command's result, with words to follow "has no effect"."""
    unused: dict[str, str] = {}
    groups = chain(
        _by_adaptation(scenario, command),
        _by_command(scenario, command, virtual),
        _by_parts(scenario, command),
    )
    for keys, reason in groups:
        for key in KEYS:
            if key in keys or key.partition(".")[0] in keys:
                unused.setdefault(key, reason)
    return unused


_Groups = Iterator[tuple[Collection[str], str]]


def _by_adaptation(scenario: Scenario, command: Command) -> _Groups:
    if command == "goodput":
        yield ["adaptive.scheme", "adaptive.goal", "adaptive.weights"], "here; use `pdma compare`"
    elif command not in _ADAPTING:
        yield ["adaptive"], "but on `pdma run`, `pdma rate` and `pdma compare`"
    elif not is_adaptive(scenario):
        keys = ["adaptive.goal", "adaptive.weights", "adaptive.target_bler"]
        yield keys, "without an adaptive.scheme"
    else:
        yield (
            ["adaptive.weights"] * (scenario.adaptive.goal != "sum"),
            'unless adaptive.goal = "sum"',
        )
        yield (
            ["adaptive.target_bler"] * (command == "rate"),
            "on `pdma rate`, whose codes are ideal",
        )
        yield (
            ["array.beams", "pattern"] * (not uses_pattern(scenario)),
            "on a scheme that forms its own beams",
        )
        fixed = ["link.code_rate", *_designed_for(scenario, decodes=command != "rate")]
        yield fixed, "on an adaptive link, which chooses its rates and decodes by MMSE and SIC"


def _designed_for(scenario: Scenario, *, decodes: bool = True) -> list[str]:
    """The keys of a fixed link that are left unused, unless the power policy designs for them."""
    if uses_pattern(scenario) and policy_of(scenario).power.searches:
        return []
    own_detector = decodes and isinstance(scenario.link.detector, Plugin)
    return ["link.modulation", *["link.detector"] * (not own_detector)]


def _by_command(scenario: Scenario, command: Command, virtual: bool) -> _Groups:
    if command in _SYMBOL_LEVEL:
        yield from _without_waveform(scenario, command)
    elif command == "export":
        yield ["channel", "impairments"], "on an export, which passes through no channel"
        sounded = [
            "pattern.beamformer",
            "link.csi",
            "link.csi_error_db",
            "waveform.sounding_interval",
        ]
        yield sounded, "on an export, which has no sounding"
        boards = [*_BOARDS, "radio.backend", "radio.devices", "radio.users"]
        yield boards, "on an export, which drives no radio"
    else:
        yield from _by_backend(scenario, virtual)
    if command != "ber":
        yield ["channel.block"], "but on `pdma ber` at symbol level"
    if command not in ("run", "doctor"):  # the doctor checks a run's scenario
        yield ["link.frames"], "but on `pdma run`"
    if command in ("ber", "goodput", "compare") or (command.endswith("-waveform") and not virtual):
        yield ["channel.snr_db"], "on a sweep; give the SNRs with --snr"


def _without_waveform(scenario: Scenario, command: Command) -> _Groups:
    model = model_kind(scenario.channel.model)
    has_taps = len(model_of(scenario).tap_powers) > 1
    used = ["waveform.fft_size"] * has_taps
    used += ["radio.sample_rate_hz"] * ("delay_spread_s" in model.keys)
    coded = command in ("goodput", "compare") or (command, scenario.link.code) == ("ber", "ldpc")
    if coded:  # codewords are those of a frame, and are charged its air time
        used += [*_FRAME, "waveform.sounding_interval", "radio.sample_rate_hz"]
    keys = [key for key in KEYS if key.startswith(("waveform.", "impairments.", "radio."))]
    has_levels = command in ("ber", "compare")
    reason = f"on `pdma {command}`, which sends no waveform"
    reason = "at symbol level; use --level waveform" if has_levels else reason
    yield [*(key for key in keys if key not in used), "channel.doppler_hz"], reason
    if (command == "ber" and not coded) or (command != "ber" and not has_taps):
        yield ["pattern.subbands"], "on a channel that is seen on one subcarrier"

    link = scenario.link
    if has_levels and not isinstance(link.estimator, Plugin):
        yield ["link.estimator"], reason
    if not has_levels:
        estimated = ["link.csi"] * (link.csi != "perfect")
        yield [*estimated, "link.estimator"], f"on `pdma {command}`, which has perfect CSI"
    if command == "rate":
        keys = ["link.code", "link.code_rate", *_designed_for(scenario, decodes=False)]
        yield keys, "on `pdma rate`, which assumes Gaussian inputs and ideal codes"
    if command == "goodput":
        uncoded = ["link.code"] * (link.code == "none")
        chosen = [*uncoded, "link.code_rate", "pattern.scheme", *_designed_for(scenario)]
        yield chosen, "on `pdma goodput`, which tries each scheme, and adapts its rates"


def _by_backend(scenario: Scenario, virtual: bool) -> _Groups:
    radio, kind = scenario.radio, backend_kind(scenario.radio.backend, virtual)
    if kind.emulator:
        addressed = any(device.uri or device.profile for device in radio.devices.values())
        keys = [*_BOARDS, "radio.tx_fifo_samples", *["radio.devices"] * addressed]
        yield keys, "on the emulator; name the boards' family in radio.backend, or add --virtual"
    elif virtual:
        own = ["delay_samples", "adc_bits", "adc_backoff_db", "stale_bursts"]
        yield (
            [f"impairments.{key}" for key in own],
            "on the virtual lab, whose boards have their own",
        )
    elif kind.boards:
        yield ["channel", "impairments"], "on real radios"


def _by_parts(scenario: Scenario, command: Command) -> _Groups:
    pattern, link, channel = scenario.pattern, scenario.link, scenario.channel
    if pattern.matrix is not None:
        yield ["pattern.scheme"], "beside pattern.matrix; leave one out"
    power = policy_of(scenario).power
    if command == "export" and power.powers is None:
        power = FIXED_RATIO
    for name, other in POWER_POLICIES.items():
        keys = [f"pattern.{key}" for key in other.keys if key not in power.keys]
        yield keys, f'with this power policy; set pattern.power = "{name}"'
    for name, model in CHANNEL_MODELS.items():
        own = model_kind(channel.model).keys
        keys = [f"channel.{key}" for key in model.keys if key not in own]
        yield keys, f'with this channel; set channel.model = "{name}"'
    if link.code == "none":
        yield ["link.code_rate"], 'without a code; set link.code = "ldpc"'
    if link.csi == "perfect":
        yield ["link.estimator"], 'with perfect CSI; set link.csi = "estimated"'


def _has_channel(scenario: Scenario, command: Command, virtual: bool) -> bool:
    on_boards = backend_kind(scenario.radio.backend).boards and not virtual
    return command in _SYMBOL_LEVEL or (command != "export" and not on_boards)
