"""A scenario in words, for the lines above a table. ``summary`` shortens the plug-ins' names."""

from collections.abc import Mapping
from typing import Any

from baseband.scenario.parts import receiver_of
from baseband.scenario.schema import Scenario, default_of, is_adaptive, uses_pattern


def counted(count: int, noun: str) -> str:
    """As in ``1 beam`` and ``2 users``."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def describe_antennas(scenario: Scenario) -> str:
    """The antennas, and any clusters. Only an emulated channel has a known cross gain."""
    array = scenario.array
    parts = [f"{array.tx_antennas} TX", f"{array.rx_antennas} RX"]
    if array.clusters > 1:
        parts.append(f"{array.clusters} clusters")
        if array.grouping == "gain":
            parts.append("groups by gain")
        if scenario.radio.backend == default_of("radio.backend"):
            parts.append(f"cross gain {scenario.channel.cross_gain_db:g} dB")
    return ", ".join(parts)


def capacity_notes(scenario: Scenario) -> list[str]:
    """A note on the capacity, if the array has several clusters."""
    if scenario.array.clusters == 1:
        return []
    return ["The capacity is that of the whole array, as if its clusters worked together."]


def describe_precoder(scenario: Scenario) -> str:
    """The beamformer, unless it is the default, and the power policy."""
    pattern = scenario.pattern
    if pattern.beamformer == default_of("pattern.beamformer"):
        return pattern.power
    return f"{pattern.beamformer} beams, {pattern.power}"


def describe_goal(scenario: Scenario) -> str:
    """What an adaptive link maximises."""
    adaptive = scenario.adaptive
    if adaptive.goal == "fair":
        return "proportional fairness"
    if adaptive.goal == "max-min":
        return "the worst user"
    weights = ", ".join(f"{weight:g}" for weight in adaptive.weights or ())
    return f"the sum with weights {weights}" if weights else "the sum"


def describe_csi(scenario: Scenario) -> str:
    """What is known of the channel."""
    link = scenario.link
    csi = f"{link.csi} CSI"
    if link.csi_error_db is not None:
        csi += f" with a TX error of {link.csi_error_db:g} dB"
    if link.csi == "estimated" and link.estimator != default_of("link.estimator"):
        csi += f" ({link.estimator})"
    return csi


def describe_transmitter(scenario: Scenario, *, with_streams: bool = False) -> str:
    """The scheme and the array."""
    pattern = scenario.pattern
    sizes = f"{counted(scenario.array.users, 'user')}, {describe_antennas(scenario)}"
    if not uses_pattern(scenario):
        return f"adaptive {scenario.adaptive.scheme} for {describe_goal(scenario)}, {sizes}"
    scheme = "own pattern" if pattern.matrix else pattern.scheme
    beams = counted(scenario.array.beams, "beam")
    text = f"{scheme}, {beams}, {sizes}, {describe_precoder(scenario)}"
    return f"{text}, {pattern.streams} streams" if with_streams else text


def describe_link(scenario: Scenario) -> str:
    """What was sent and how it was detected, in one line."""
    link = scenario.link
    detector = receiver_of(scenario).detector.name
    modulation = link.modulation if isinstance(link.modulation, str) else "/".join(link.modulation)
    if is_adaptive(scenario):
        modulation = "adaptive modulation and LDPC"
        detector += " with codeword SIC"
    elif link.code == "ldpc":
        rates = link.code_rate if isinstance(link.code_rate, tuple) else (link.code_rate,)
        modulation += ", LDPC at rate " + "/".join(f"{rate:.3g}" for rate in rates)
    return (
        f"{describe_transmitter(scenario)}, {modulation}, {detector}, {describe_csi(scenario)}, "
        f"seed {scenario.seed}"
    )


def describe_medium(backend: Mapping[str, Any], channel: str) -> str:
    """The backend and the channel. An emulated result always says that it is emulated."""
    name = backend.get("name")
    if not backend.get("emulated"):
        return f"backend {name}"
    if name == "emulator":
        return f"emulated {channel}"
    if name in ("pluto", "adrv9009"):
        return f"one static draw of the emulated {channel}, on the virtual lab's {name} boards"
    return f"backend {name}, emulated"
