"""Channel drops for rate studies, and their capacity."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from baseband.analysis.capacity import capacities
from baseband.arrays import Complex, Real
from baseband.scenario.schema import Scenario, layout_of, sum_weights
from hw.channels.models import ChannelModel

DEFAULT_DROPS = 2000
# Channel entries in one batch: a few megabytes, so that memory does not grow with the array.
_BATCH_ENTRIES = 2**18
_MAX_BATCH = 500
_MAX_CARRIERS = 128
# The capacity takes seconds at the first count of multiplications, and minutes at the second.
_QUICK_WORK, _MOST_WORK = 4e7, 2e9


def channel_batches(scenario: Scenario, model: ChannelModel, drops: int) -> Iterator[Complex]:
    """``drops`` channels in batches of ``[batch, carriers, users, rx, tx]``.

    They depend only on the seed, the array and the channel, so all policies see the same drops.
    A channel with one tap has one carrier. Any other has the data carriers, thinned if need be.
    """
    taps, frequencies = len(model.tap_powers), np.zeros(1)
    if taps > 1:
        carriers = layout_of(scenario).carriers
        frequencies = carriers[:: ceil(len(carriers) / _MAX_CARRIERS)] / scenario.waveform.fft_size
    amplitude = 1.0 if scenario.pattern.normalize else np.sqrt(model.paper_gain)
    entries = int(np.prod(model.shape)) * max(taps, len(frequencies))
    size = min(max(_BATCH_ENTRIES // entries, 1), _MAX_BATCH)
    rng = np.random.default_rng(scenario.seed)
    for first in range(0, drops, size):
        drawn = model.draw(rng, min(size, drops - first), first)
        yield model.response(drawn, frequencies) * amplitude


def drop_capacities(scenario: Scenario, channels: Complex, first: int, drops: int) -> Real:
    """The capacity of each drop of a batch, which starts at number ``first`` of ``drops``.

    If all carriers would take long, each drop uses a few, which change from drop to drop. The
    result is NaN if even one would take too long, and for the paper's unnormalised beams.
    """
    batch, carriers, users, rx, tx = channels.shape
    work = drops * users * rx * min(tx, users * rx) ** 2
    if work > _MOST_WORK or not scenario.pattern.normalize:
        return np.full(batch, np.nan)
    count = int(np.clip(_QUICK_WORK // work, 1, carriers))
    numbers = np.arange(batch)[:, None]
    some = (7 * (first + numbers) + np.arange(count) * carriers // count) % carriers
    return np.asarray(capacities(channels[numbers, some], sum_weights(scenario)).mean(axis=1))
