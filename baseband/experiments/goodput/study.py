"""``pdma goodput``: OMA, power NOMA and PDMA, each at its best modulations and code rates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from baseband.arrays import Integer
from baseband.coding.codewords import data_bits, split_frame
from baseband.errors import InputError
from baseband.experiments.ber.points import Snrs, snr_values
from baseband.experiments.goodput.choice import GOALS, RATES, Choice, Goal, Search, merit_of
from baseband.experiments.goodput.model import Channels, TimeSlot, count_codewords, time_slots_of
from baseband.experiments.paper import Scheme
from baseband.experiments.rate.drops import check_drops, mean_fields
from baseband.experiments.results import Result, Row, user_row
from baseband.experiments.workers import worker_pool
from baseband.link.figures import air_time_s
from baseband.modulation.qam import BITS_PER_SYMBOL
from baseband.records import Record
from baseband.scenario.checks import check_link
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.plugins import plugin_records
from baseband.scenario.schema import Scenario, codeword_data_bits, layout_of
from baseband.scenario.usage import ready_for, setting_warnings

SCHEMES: tuple[Scheme, ...] = ("oma", "pnoma", "pdma")
MAX_DROPS = 100_000

_DROPS_AT_ONCE = 50
# The search sees half as many channels as the report, within these limits, and part of a block
# on each. A fixed channel is instead seen the fewest times, and at full length.
_CHOOSING_DROPS = (12, 1000)
_CHOOSING_VECTORS = 128
_PROVING_DROPS = 100
_MODULATIONS = {symbol_bits: name for name, symbol_bits in BITS_PER_SYMBOL.items()}


class UserGoodput(Record):
    """One user at one point. ``air_time`` is the share of the time in which it is on the air."""

    user: int
    modulation: str
    code_rate: float
    air_time: float
    bler: float | None
    goodput_bps: float


class GoodputPoint(Record):
    """One scheme at one SNR, set up for one ``goal``.

    Attributes:
        goodput_bps: The users' sum, or for the goal ``worst`` the least user's mean.
        goodput_bps_low: With ``goodput_bps_high``, its 95% interval over channels.
        users_per_slot: How many users are on the air together, which OMA chooses.
    """

    scheme: Scheme
    goal: Goal
    snr_db: float
    goodput_bps: float
    goodput_bps_low: float | None
    goodput_bps_high: float | None
    users_per_slot: int | None = None
    users: list[UserGoodput]


class GoodputResult(Result):
    """The outcome of ``goodput_study``. Each point was decoded on the same ``drops`` channels."""

    kind: Literal["goodput"] = "goodput"
    drops: int
    points: list[GoodputPoint]

    def rows(self) -> list[Row]:
        """One for each point and user, with the point's own figures repeated."""
        return [
            user_row(point.model_dump(exclude={"users"}), user)
            for point in self.points
            for user in point.users
        ]


def goodput_study(
    scenario: ScenarioSource = "paper-3x5",
    snr_db: Snrs = "0:30:5",
    *,
    drops: int = 200,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> GoodputResult:
    """Compare time-shared OMA, power NOMA and PDMA on the same users, channels and power.

    At each SNR, each user's modulation and code rate are chosen on one set of channels, once for
    the sum and once for the worst user. Blocks are then encoded, sent and decoded on another set,
    at symbol level with perfect CSI, and charged with the air time of the scenario's frames.

    Args:
        scenario: Anything that ``load_scenario`` takes. Its power policy and detector serve all
            three schemes, and its ``pattern.matrix``, if it has one, stands for PDMA.
        snr_db: Numbers, or a text such as ``"0:30:5"``, whose end is included.
        drops: The channels on which each point is decoded.
        workers: Processes to use; by default one for each core. The result is the same for any.
        progress: Called with the jobs done and the jobs in all.
    """
    check_drops(drops, MAX_DROPS)
    simplest = {"link.modulation": "qpsk", "link.code_rate": RATES[0]}
    given = ready_for(load_scenario(scenario), "goodput")
    loaded = load_scenario(given, {"link.code": "ldpc", "link.csi": "perfect"})
    check_link(load_scenario(loaded, simplest))
    codeword_data_bits(load_scenario(loaded, simplest))
    levels = snr_values(snr_db)
    schemes, warnings = _schemes(loaded)
    warnings += setting_warnings(given, "goodput")
    if (period := Channels(loaded).period) and period < drops:
        warnings.append(
            f"half of channel.path is kept for choosing, so the figures rest on {period} snapshots"
        )

    # The slowest jobs go first, so that no worker is left alone with one at the end.
    jobs = [(scheme, level) for level in reversed(levels) for scheme in reversed(schemes)]
    points: list[GoodputPoint] = []
    limited = []
    with worker_pool(workers) as pool:
        answers = pool.map(partial(_run_job, loaded, drops), jobs)
        for done, (found, at_limit) in enumerate(answers, start=1):
            points = found + points
            if at_limit:
                limited.append(f"{found[0].scheme} at {found[0].snr_db:g} dB")
            if progress is not None:
                progress(done, len(jobs))
    if limited:
        warnings.append(
            f"{', '.join(reversed(limited))} may be better than drawn: the next modulations were "
            'too large to try, and link.detector = "mmse-sic" has no such limit'
        )
    return GoodputResult(
        seed=loaded.seed,
        scenario=loaded,
        plugins=plugin_records(loaded),
        warnings=warnings,
        drops=drops,
        points=points,
    )


def _schemes(scenario: Scenario) -> tuple[list[Scheme], list[str]]:
    """The schemes that exist on this array, and a warning for each that does not."""
    schemes, warnings = [], []
    for scheme in SCHEMES:
        try:
            time_slots_of(scenario, scheme)
            schemes.append(scheme)
        except InputError as error:
            warnings.append(f"{scheme} is left out: {str(error).partition(';')[0]}")
    return schemes, warnings


def _run_job(
    scenario: Scenario, drops: int, job: tuple[Scheme, float]
) -> tuple[list[GoodputPoint], bool]:
    """The point of each goal for one scheme and SNR, and whether the search met a limit."""
    scheme, snr_db = job
    channels = Channels(scenario)
    symbols = split_frame(layout_of(scenario).vectors)[1]
    count = int(np.clip(min(drops // 2, channels.period or drops), *_CHOOSING_DROPS))
    vectors = _CHOOSING_VECTORS
    if not channels.fading:
        count, vectors = _CHOOSING_DROPS[0], symbols
    choosing = channels.draw(0, count, snr_db, reporting=False)
    # OMA may leave beams unused. At a low SNR, one user with the whole array often gets more.
    sizes = range(scenario.array.beams, 0, -1) if scheme == "oma" else [None]
    layouts = [time_slots_of(scenario, scheme, size) for size in sizes]
    searches = [
        Search(choosing, slots, symbols, min(vectors, symbols), scenario.seed) for slots in layouts
    ]
    points, decoded = [], {}
    for goal in GOALS:
        options = [
            (search.best(goal), slots) for search, slots in zip(searches, layouts, strict=True)
        ]
        if not channels.fading or (channels.period or count) < _CHOOSING_DROPS[0]:
            options = [
                (_proved(scenario, channels, slots, choice, snr_db, goal), slots)
                for choice, slots in options
            ]
        choice, slots = max(options, key=lambda option: merit_of(option[0].goodputs, goal))
        key = choice.bits_per_symbol, choice.rates, len(slots[0].users)
        if key not in decoded:
            decoded[key] = _decode(scenario, channels, slots, choice, snr_db, drops, reporting=True)
        figures = _figures(scenario, channels, slots, choice, decoded[key], goal)
        points.append(
            GoodputPoint(
                scheme=scheme,
                goal=goal,
                snr_db=snr_db,
                users_per_slot=len(slots[0].users),
                **figures,
            )
        )
    return points, any(search.limited for search in searches)


def _proved(
    scenario: Scenario,
    channels: Channels,
    slots: Sequence[TimeSlot],
    choice: Choice,
    snr_db: float,
    goal: Goal,
) -> Choice:
    """The choice, with code rates lowered for as long as real decoding shows that to deliver more.

    The forecast knows a code's threshold only roughly. Fading averages that out, but on a fixed
    channel a rate just past the threshold loses many of its codewords.
    """
    symbols = split_frame(layout_of(scenario).vectors)[1]

    def tried(rates: tuple[float, ...]) -> tuple[Choice, bool]:
        trial = replace(choice, rates=rates)
        counts = _decode(scenario, channels, slots, trial, snr_db, _PROVING_DROPS, reporting=False)
        sent, arrived = np.tensordot(choice.shares, counts, axes=1).sum(axis=1)
        bits = [
            data_bits(symbols, *each) for each in zip(choice.bits_per_symbol, rates, strict=True)
        ]
        return replace(trial, goodputs=tuple(arrived * bits)), bool((arrived < 0.97 * sent).any())

    best, lossy = tried(choice.rates)
    while lossy:
        lower = [
            tried((*best.rates[:user], RATES[RATES.index(rate) - 1], *best.rates[user + 1 :]))
            for user, rate in enumerate(best.rates)
            if rate > RATES[0]
        ]
        best, lossy = max(
            [(best, False), *lower], key=lambda each: merit_of(each[0].goodputs, goal)
        )
    return best


def _decode(
    scenario: Scenario,
    channels: Channels,
    slots: Sequence[TimeSlot],
    choice: Choice,
    snr_db: float,
    drops: int,
    *,
    reporting: bool,
) -> Integer:
    """The blocks sent and the blocks that arrived, ``[slots, 2, drops, users]``."""
    symbols = split_frame(layout_of(scenario).vectors)[1]
    parts = []
    for first in range(0, drops, _DROPS_AT_ONCE):
        drawn = channels.draw(
            first, min(_DROPS_AT_ONCE, drops - first), snr_db, reporting=reporting
        )
        rng = np.random.default_rng([scenario.seed, first, 0, 1 if reporting else 4])
        parts.append(
            [
                count_codewords(drawn, slot, choice.bits_per_symbol, choice.rates, symbols, rng)
                for slot in slots
            ]
        )
    return np.concatenate(parts, axis=2)


def _figures(
    scenario: Scenario,
    channels: Channels,
    slots: Sequence[TimeSlot],
    choice: Choice,
    counts: Integer,
    goal: Goal,
) -> dict[str, Any]:
    blocks, symbols = split_frame(layout_of(scenario).vectors)
    settings = list(zip(choice.bits_per_symbol, choice.rates, strict=True))
    frame_bits = np.array([blocks * data_bits(symbols, *setting) for setting in settings])
    sent, arrived = np.tensordot(choice.shares, counts, axes=1)
    goodputs = arrived * frame_bits / air_time_s(scenario)
    if channels.period:  # a snapshot that comes round again is not a new channel
        snapshots = range(min(channels.period, len(goodputs)))
        goodputs = np.array([goodputs[n :: channels.period].mean(axis=0) for n in snapshots])
    means, shares = goodputs.mean(axis=0), list(zip(choice.shares, slots, strict=True))
    users = [
        UserGoodput(
            user=user + 1,
            modulation=_MODULATIONS[symbol_bits],
            code_rate=rate,
            air_time=round(sum(share for share, slot in shares if user in slot.users), 4),
            bler=1 - arrived[:, user].sum() / total if (total := sent[:, user].sum()) else None,
            goodput_bps=means[user],
        )
        for user, (symbol_bits, rate) in enumerate(settings)
    ]
    values = goodputs.sum(axis=1) if goal == "sum" else goodputs[:, means.argmin()]
    return {"users": users, **mean_fields("goodput_bps", values, exact=False)}
