"""Channel drops for rate studies, and the means that are reported from them."""

from collections.abc import Iterator

import numpy as np

from baseband.analysis.rates import jain_fairness
from baseband.arrays import Complex, Real
from baseband.errors import InputError
from baseband.experiments.rate.drop_rates import DropRates
from baseband.records import Record
from baseband.scenario.schema import Scenario, layout_of
from hw.channels.models import ChannelModel, frequency_response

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

    sum_rate: float
    sum_rate_low: float | None
    sum_rate_high: float | None
    delivered_rate: float
    delivered_rate_low: float | None
    delivered_rate_high: float | None
    gain_order_rate: float | None = None
    gain_order_rate_low: float | None = None
    gain_order_rate_high: float | None = None
    fairness: float | None
    fairness_low: float | None
    fairness_high: float | None
    users_served: float
    users_served_low: float | None
    users_served_high: float | None
    radiated_db: float | None
    radiated_db_low: float | None
    radiated_db_high: float | None
    infeasible_drops: int


def check_count(name: str, count: int, limit: int = MAX_DROPS) -> None:
    """Refuse a count of drops or frames that is out of range."""
    whole = isinstance(count, int | np.integer) and not isinstance(count, bool)
    if not whole or not 1 <= count <= limit:
        raise InputError(f"{name} is {count!r}; give a whole number from 1 to {limit:,}")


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
        yield frequency_response(drawn, frequencies) * amplitude


def _carrier_frequencies(scenario: Scenario) -> Real:
    """The waveform's data carriers in cycles a sample, evenly thinned if there are many."""
    carriers = layout_of(scenario).carriers
    return carriers[:: -(-len(carriers) // _MAX_CARRIERS)] / scenario.waveform.fft_size


def mean_fields(
    name: str, values: Real, *, exact: bool, within: tuple[float, float] = (0.0, np.inf)
) -> dict[str, float | None]:
    """The fields ``name``, ``name_low`` and ``name_high``: a mean and its Student 95% interval.

    Args:
        values: One for each drop; NaN where a drop has none.
        exact: The channel is fixed, so there is no sampling error.
        within: What the quantity can be, and so the interval.
    """
    from scipy.special import stdtrit

    known = values[~np.isnan(values)]
    mean = float(known.mean()) if known.size else None
    low = high = mean if exact else None
    if mean is not None and known.size > 1:
        half = float(stdtrit(known.size - 1, 0.975) * known.std(ddof=1) / np.sqrt(known.size))
        low, high = min(mean, max(mean - half, within[0])), max(mean, min(mean + half, within[1]))
    return {name: mean, f"{name}_low": low, f"{name}_high": high}


def mean_rates(rates: DropRates, *, exact: bool = False) -> MeanRates:
    """Summarise the drops. ``exact`` is as for ``mean_fields``."""
    users = rates.served.shape[1]
    radiated_db = 10 * np.log10(np.where(rates.radiated > 0, rates.radiated, np.nan))
    return MeanRates.model_validate(
        mean_fields("sum_rate", rates.paper.sum(axis=1), exact=exact)
        | mean_fields("delivered_rate", rates.delivered.sum(axis=1), exact=exact)
        | mean_fields("gain_order_rate", rates.gain_order, exact=exact)
        | mean_fields("fairness", jain_fairness(rates.delivered), exact=exact, within=(0, 1))
        | mean_fields("users_served", rates.served.sum(axis=1), exact=exact, within=(0, users))
        | mean_fields("radiated_db", radiated_db, exact=exact, within=(-np.inf, np.inf))
        | {"infeasible_drops": int((~rates.feasible).sum())}
    )
