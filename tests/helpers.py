"""Set-ups that tests of several packages share."""

from dataclasses import replace

import numpy as np

from baseband.detection.detect import DETECTORS
from baseband.experiments.run import LinkRun, RunFiles
from baseband.link.bench import Bench
from baseband.precoding.beamformers import BEAMFORMERS
from baseband.precoding.transmitter import POWER_POLICIES
from baseband.scenario.loading import load_scenario
from baseband.scenario.parts import policy_of
from baseband.waveform.description import FrameDescription


def policy_for(pattern, widths=None, **changes):
    """The default policy on a pattern, uncoded. Parts are given by name."""
    users = pattern.shape[1]
    plain = {"bits_per_symbol": widths or (2,) * users, "code_rates": (1.0,) * users}
    usual = policy_of(load_scenario({}))
    return changed(usual, **{"pattern": pattern, "any_entry": False} | plain | changes)


def changed(policy, **changes):
    tables = {"beamformer": BEAMFORMERS, "power": POWER_POLICIES, "detector": DETECTORS}
    parts = {key: table[changes[key]] for key, table in tables.items() if key in changes}
    return replace(policy, **changes | parts)


def description_for(layout, weights, scale, owners, bits_per_symbol=None, code_rates=None):
    """A frame of QPSK without a code, unless stated. Each stream is decoded by its owner."""
    decoders = np.array(owners)[:, None] == np.arange(max(owners) + 1)
    streams = bits_per_symbol or (2,) * len(owners), code_rates or (1.0,) * len(owners)
    return FrameDescription(layout, weights, scale, owners, *streams, decoders)


def run_warnings(scenario):
    """What `pdma run` refuses or warns of before it starts."""
    return LinkRun(scenario, Bench.of(scenario), RunFiles(), endless=False).warnings
