"""A link's result as a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from baseband.experiments.results import Row
from baseband.experiments.run_result import RunResult
from baseband.link.results import FileResult, FrameResult, UserResult
from baseband.records import UserBer
from baseband.report.labels import shorten_plugins
from baseband.report.table import INTERVAL, Table, print_tables
from baseband.report.terminal import console, number, print_line
from baseband.scenario.parts import receiver_of
from baseband.scenario.schema import Scenario, default_of, is_adaptive, uses_pattern

if TYPE_CHECKING:
    from baseband.experiments.decode.recording import DecodeResult

USER_HEADERS = (
    "user", "bits", "errors", "BER", INTERVAL, "found", "lost", "EVM dB", "SNR dB", "CFO Hz",
)  # fmt: skip
CODED_HEADERS = ("user", "raw BER", "codewords", "failed", "BLER", INTERVAL, "goodput Mbit/s")
LINK_COLUMNS = tuple(FrameResult.model_fields | UserResult.model_fields)


def rows_and_totals(result: "RunResult | DecodeResult") -> list[Row]:
    """The rows of a CSV: each frame and user, and then each user's total."""
    return result.rows() + [{"status": "total", **dict(user)} for user in result.users]


def user_rows(users: Sequence[UserResult]) -> list[list[str]]:
    """One row of text for each user, under ``USER_HEADERS``."""
    return [
        [
            str(user.user),
            str(user.bits),
            str(user.errors),
            ratio(user.ber),
            _interval(user, user.ber, *met_interval(user)),
            str(user.frames_found),
            str(user.frames_lost),
            number(user.evm_db, ".1f"),
            number(user.snr_db, ".1f"),
            number(user.cfo_hz, "+.0f"),
        ]
        for user in users
    ]


def ratio(value: float | None) -> str:
    """An error rate in two digits."""
    return "0" if value == 0 else number(value, ".1e").replace("e-0", "e-").replace("e+00", "")


def _interval(user: UserResult, value: float | None, low: float | None, high: float | None) -> str:
    if value is None:
        return "not served" if user.frames_unserved and not user.frames_lost else "-"
    return f"{ratio(low)}–{ratio(high)}" if value else f"< {ratio(high)}"


def met_interval(user: UserBer) -> tuple[float | None, float | None]:
    """The interval on the channels that were met. A result of an earlier release has only one."""
    if user.ber_met_high is None:
        return user.ber_low, user.ber_high
    return user.ber_met_low, user.ber_met_high


def long_run_table(users: Sequence[UserResult]) -> Table | None:
    """What the BER may be beyond the channels and frames that were met, where that differs."""
    lost = any(user.ber_with_lost != user.ber and user.ber_with_lost is not None for user in users)
    if not lost and all(met_interval(user) == (user.ber_low, user.ber_high) for user in users):
        return None
    rows = [
        [
            str(user.user),
            *[ratio(user.ber_with_lost)] * lost,
            _interval(user, user.ber, user.ber_low, user.ber_high),
        ]
        for user in users
    ]
    headers = ["user", *["BER with lost frames at 1/2"] * lost, "long-run mean BER, 95% bounds"]
    return Table(headers, rows)


def medium_table(users: Sequence[UserResult]) -> Table | None:
    """The leakage between beams, and interference, where there is any to show."""
    columns = {
        "leakage dB": ([user.leakage_db for user in users], ".1f"),
        "air time with interference": ([user.interference_time for user in users], ".1%"),
        "band with interference": ([user.interference_band for user in users], ".1%"),
    }
    shown = {name: column for name, column in columns.items() if any(column[0])}
    rows = [
        [str(user.user), *(number(values[index], form) for values, form in shown.values())]
        for index, user in enumerate(users)
    ]
    return Table(["user", *shown], rows) if shown else None


def coded_rows(users: Sequence[UserResult]) -> list[list[str]]:
    """One row of text for each user of a coded link, under ``CODED_HEADERS``."""
    return [
        [
            str(user.user),
            ratio(user.raw_ber),
            str(user.codewords),
            str(user.codeword_errors),
            ratio(user.bler),
            _interval(user, user.bler, user.bler_low, user.bler_high),
            number(None if user.goodput_bps is None else user.goodput_bps / 1e6, ".3f"),
        ]
        for user in users
        if user.codewords is not None
    ]


def users_table(users: Sequence[UserResult]) -> Table:
    return Table(USER_HEADERS, user_rows(users))


def users_tables(users: Sequence[UserResult], *, long_run: bool = True) -> list[Table]:
    """``users_table``, and those of the others that have something to show."""
    coded = coded_rows(users)
    tables = (
        users_table(users),
        Table(CODED_HEADERS, coded) if coded else None,
        long_run_table(users) if long_run else None,
        medium_table(users),
    )
    return [each for each in tables if each is not None]


def print_users(users: Sequence[UserResult]) -> None:
    print_tables(users_tables(users))


def files_table(files: Sequence[FileResult]) -> Table:
    """What became of each file of ``pdma run --send``."""
    rows = [
        [
            str(file.user),
            file.path or "not delivered",
            str(file.size_bytes),
            str(file.blocks_resent),
        ]
        for file in files
    ]
    return Table(("user", "received as", "bytes", "codewords resent"), rows, left=2)


def describe_precoder(scenario: Scenario) -> str:
    """The power policy, after the beamformer unless that is the paper's."""
    beamformer, power = scenario.pattern.beamformer, scenario.pattern.power
    usual = beamformer == default_of("pattern.beamformer")
    return power if usual else f"{beamformer} beams, {power}"


def describe_goal(scenario: Scenario) -> str:
    """What an adaptive link makes the most of."""
    adaptive = scenario.adaptive
    if adaptive.goal == "fair":
        return "proportional fairness"
    weights = ", ".join(f"{weight:g}" for weight in adaptive.weights or ())
    return f"the sum with weights {weights}" if weights else "the sum"


def describe_csi(scenario: Scenario) -> str:
    """What is known of the channel."""
    link, csi = scenario.link, f"{scenario.link.csi} CSI"
    if link.csi_error_db is not None:
        csi += f" with a TX error of {link.csi_error_db:g} dB"
    if link.csi == "estimated" and link.estimator != default_of("link.estimator"):
        csi += f" ({link.estimator})"
    return csi


def describe_transmitter(scenario: Scenario) -> str:
    """The scheme and the array."""
    array, pattern = scenario.array, scenario.pattern
    antennas = f"{array.tx_antennas} TX, {array.rx_antennas} RX"
    if not uses_pattern(scenario):
        scheme = f"adaptive {scenario.adaptive.scheme} for {describe_goal(scenario)}"
        return f"{scheme}, {array.users} users, {antennas}"
    scheme = "own pattern" if pattern.matrix else pattern.scheme
    return f"{scheme} {array.beams}×{array.users}, {antennas}, {describe_precoder(scenario)}"


def describe_link(scenario: Scenario) -> str:
    """What was sent and how it was detected, in one line."""
    link, detector = scenario.link, receiver_of(scenario).detector.name
    modulation = link.modulation if isinstance(link.modulation, str) else "/".join(link.modulation)
    if is_adaptive(scenario):
        modulation, detector = "adaptive modulation and LDPC", f"{detector} with codeword SIC"
    elif link.code == "ldpc":
        rates = link.code_rate if isinstance(link.code_rate, tuple) else (link.code_rate,)
        modulation += ", LDPC at rate " + "/".join(f"{rate:.3g}" for rate in rates)
    return (
        f"{describe_transmitter(scenario)}, {modulation}, {detector}, {describe_csi(scenario)}, "
        f"seed {scenario.seed}"
    )


def schedule_table(result: "RunResult | DecodeResult") -> Table | None:
    """What an adaptive link sent to each user."""
    if not is_adaptive(result.scenario):
        return None
    rows, margins = [], getattr(result, "margins_db", None)
    for user in result.users:
        sent = user.frames_found + user.frames_lost
        own = [frame.mcs for frame in result.frames if frame.user == user.user and frame.mcs]
        rows.append(
            [
                str(user.user),
                own[-1] if own else "-",
                f"{sent / max(sent + user.frames_unserved, 1):.0%}",
                *([f"{margins[user.user - 1]:.1f}"] if margins else []),
            ]
        )
    headers = ["user", "latest modulation and rate", "served", *["margin dB"] * bool(margins)]
    return Table(headers, rows, left=2)


def link_tables(result: "RunResult | DecodeResult") -> list[Table]:
    """``users_tables``, and an adaptive link's schedule in place of its long-run BER."""
    schedule = schedule_table(result)
    return [*users_tables(result.users, long_run=schedule is None), *filter(None, [schedule])]


def link_notes(result: "RunResult | DecodeResult") -> list[str]:
    """What to read after ``link_tables``."""
    if is_adaptive(result.scenario):
        return [f"In all, {sum(user.goodput_bps or 0 for user in result.users) / 1e6:.2f} Mbit/s."]
    return [
        "The first table is of the channels that this run met. The long-run bounds allow for "
        "fades that it did not meet, and more frames narrow them."
    ] * (result.fading and long_run_table(result.users) is not None)


def describe_backend(result: "RunResult | DecodeResult") -> str:
    """What carried the samples, in one line. An emulated result always says that it is."""
    channel, name = result.scenario.channel, result.backend.get("name")
    if not result.backend.get("emulated"):
        return f"backend {name}"
    medium = f"{channel.model} channel at {channel.snr_db:g} dB"
    if name == "emulator":
        return f"emulated {medium}"
    if name not in ("pluto", "adrv9009"):
        return f"backend {name}, emulated"
    return f"one still draw of the {medium}, in the virtual lab through the {name} backend"


def print_run(result: RunResult) -> None:
    print_line(shorten_plugins(describe_link(result.scenario), [result]))
    sent = result.transmission
    print_line(
        f"{shorten_plugins(describe_backend(result), [result])}; "
        f"DAC back-off {number(sent.backoff_db, '.1f')} dB, {sent.clipped:.2%} clipped"
    )
    print_tables(link_tables(result))
    for note in link_notes(result):
        print_line(note)
    if result.files:
        print_line("")
        console().print(files_table(result.files))
