"""The bits that a run sends. They can be generated again from its seed."""

import hashlib
import json
from math import prod

from baseband.arrays import Bits
from baseband.link.framing import data_shape
from baseband.precoding.fixed_ratio import FIXED_RATIO
from baseband.scenario.schema import Scenario, identifying_json, is_adaptive
from baseband.waveform.description import FrameDescription
from baseband.waveform.header import TAG_BITS
from baseband.waveform.layout import known_bits
from hw.fields import Plugin


def known_data(seed: int, description: FrameDescription, number: int, stream: int) -> Bits:
    """The payload of one stream in data frame ``number``. Both count from 0."""
    shape = data_shape(description, stream)
    return known_bits(f"lsa-pdma payload {seed} {number} {stream}", prod(shape)).reshape(shape)


def known_payload(seed: int, description: FrameDescription, number: int) -> list[Bits]:
    """``known_data`` for every stream."""
    return [known_data(seed, description, number, s) for s in range(len(description.owners))]


def run_tag(scenario: Scenario) -> int:
    """A short digest of what is sent, so that another run's frames are not taken for this one's.

    Recordings store their tag, so this may change from one version to the next.
    """
    tables = json.loads(identifying_json(scenario))
    sent = {name: tables[name] for name in ("seed", "array", "pattern", "waveform")}
    sent["link"] = {key: tables["link"][key] for key in ("modulation", "code", "code_rate")}
    if is_adaptive(scenario):
        sent["adaptive"] = tables["adaptive"] | {"scheme": "any"}
    # A plug-in that equals a built-in part must give the same tag, and so the same samples.
    sent["pattern"].pop("beamformer", None)
    if isinstance(scenario.pattern.power, Plugin):
        sent["pattern"]["power"] = FIXED_RATIO.name
    digest = hashlib.sha256(json.dumps(sent, sort_keys=True).encode()).digest()
    return int.from_bytes(digest[:4]) % 2**TAG_BITS
