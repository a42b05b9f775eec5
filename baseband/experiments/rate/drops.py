"""Channel drops for rate studies, and the means that are reported from them."""

from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baseband.analysis.rates import jain_fairness
from baseband.arrays import Complex, Real
from baseband.experiments.rate.drop_rates import DropRates
from baseband.records import Record
from baseband.scenario.schema import Scenario, layout_of
from baseband.study.means import Means
from hw.channels.models import ChannelModel

DEFAULT_DROPS = 2000
MAX_DROPS = 1_000_000
# Channel entries in one batch: a few megabytes, so that memory does not grow with the array.
_BATCH_ENTRIES = 2**18
_MAX_BATCH = 500
_MAX_CARRIERS = 128


class MeanRates(Record):
    """Means over drops, each with the ends of its 95% interval. Rates are in bit/s/Hz.

    An infeasible drop sends nothing: it counts with zero rates and no user served, and has no
    fairness or radiated power.

    Attributes:
        sum_rate: The paper's equation (11).
        delivered_rate: The sum of the achievable rates.
        gain_order_rate: The same with codewords decoded weakest user first, for ``sum-rate`` with
            floors. The link sends its streams strongest first, which can deliver far less.
        fairness: Jain's index of the users' delivered rates within a drop.
        users_served: The number of users who get power.
        radiated_db: ``‖F M‖²`` over the noise, averaged in dB.
    """

    sum_rate: float | None
    sum_rate_low: float | None
    sum_rate_high: float | None
    delivered_rate: float | None
    delivered_rate_low: float | None
    delivered_rate_high: float | None
    gain_order_rate: float | None = None
    gain_order_rate_low: float | None = None
    gain_order_rate_high: float | None = None
    fairness: float | None
    fairness_low: float | None
    fairness_high: float | None
    users_served: float | None
    users_served_low: float | None
    users_served_high: float | None
    radiated_db: float | None
    radiated_db_low: float | None
    radiated_db_high: float | None
    infeasible_drops: int | None


def total_power_of(scenario: Scenario) -> float:
    """``P_sum``, over unit noise."""
    return float(10 ** (scenario.channel.snr_db / 10))


def channel_batches(scenario: Scenario, model: ChannelModel, drops: int) -> Iterator[Complex]:
    """``drops`` channels in batches of ``[batch, carriers, users, rx, tx]``.

    They depend on the seed, the array and the channel alone, so policies compare on equal drops.
    A channel with one tap has one carrier, and any other has the waveform's data carriers.
    """
    taps = len(model.tap_powers)
    frequencies = _carrier_frequencies(scenario) if taps > 1 else np.zeros(1)
    amplitude = 1.0 if scenario.pattern.normalize else np.sqrt(model.paper_gain)
    entries = int(np.prod(model.shape)) * max(taps, len(frequencies))
    size = min(max(_BATCH_ENTRIES // entries, 1), _MAX_BATCH)
    rng = np.random.default_rng(scenario.seed)
    for first in range(0, drops, size):
        drawn = model.draw(rng, min(size, drops - first), first)
        yield model.response(drawn, frequencies) * amplitude


def _carrier_frequencies(scenario: Scenario) -> Real:
    """The waveform's data carriers in cycles a sample, evenly thinned if there are many."""
    carriers = layout_of(scenario).carriers
    return carriers[:: ceil(len(carriers) / _MAX_CARRIERS)] / scenario.waveform.fft_size


def sum_figures(rates: DropRates) -> dict[str, ArrayLike]:
    """Each drop's value of the figures of ``MeanRates``, for a tally."""
    return {
        "sum_rate": rates.paper.sum(axis=1),
        "delivered_rate": rates.delivered.sum(axis=1),
        "gain_order_rate": rates.gain_order,
        "fairness": jain_fairness(rates.delivered),
        "users_served": rates.served.sum(axis=1),
        "radiated_db": 10 * np.log10(np.where(rates.radiated > 0, rates.radiated, np.nan)),
        "infeasible": ~rates.feasible,
    }


def mean_rates(means: Means, users: int, *, exact: bool = False) -> dict[str, Any]:
    """The fields of ``MeanRates``. ``exact`` is as for ``Means.fields``."""
    return {
        **means.fields("sum_rate", exact=exact),
        **means.fields("delivered_rate", exact=exact),
        **means.fields("gain_order_rate", exact=exact),
        **means.fields("fairness", exact=exact, within=(0, 1)),
        **means.fields("users_served", exact=exact, within=(0, users)),
        **means.fields("radiated_db", exact=exact, within=(-np.inf, np.inf)),
        "infeasible_drops": round(means["infeasible"].total),
    }
