"""In words, what limits each user of a link."""

from collections.abc import Sequence

import numpy as np

from baseband.link.diagnostics import UserDiagnostics
from baseband.link.results import FrameResult, UserResult

# Errors count as clustered when the worst tenth of frames or subcarriers holds this share of them.
_CLUSTERED = 0.6
# With fewer errors than this, where they fell is chance.
_ENOUGH_ERRORS = 30
_LEAKY_DB = -20
_CAUSES = {
    "noise": "noise",
    "other_users": "other users",
    "channel_estimate": "the channel estimate",
    "interference": "interference",
}


def finding(user: UserResult, frames: Sequence[FrameResult], view: UserDiagnostics | None) -> str:
    """A few sentences on one user, from its totals, its frames and its diagnostics."""
    sent = user.frames_found + user.frames_lost + user.frames_unserved
    sentences = []
    if user.frames_unserved:
        sentences.append(f"It was left out of {user.frames_unserved} of {sent} frames.")
    if user.frames_lost:
        sentences.append(f"It lost {user.frames_lost} of {sent} frames; the warnings say how.")
    if any(frame.mcs for frame in frames) and user.codewords:
        sentences.append(f"Of its {user.codewords} codewords, {user.codeword_errors} failed.")
    elif user.bits and user.errors < _ENOUGH_ERRORS:
        sentences.append(f"It had {user.errors or 'no'} error(s) in {user.bits} bits.")
    elif user.bits and view is not None:
        by_frame = [frame.errors for frame in frames if frame.user == user.user and frame.bits]
        sentences += _clusters("frames", by_frame)
        sentences += _clusters("subcarriers", view.carrier_ber)
        sentences += _causes(user, view)
    counted = f"It had {user.errors} errors in {user.bits} bits."
    return " ".join(sentences) or (counted if user.bits else "Nothing was sent to it.")


def _clusters(name: str, errors: Sequence[float]) -> list[str]:
    """A sentence, if a tenth of the frames or subcarriers hold most of the errors."""
    worst = sorted(errors, reverse=True)[: len(errors) // 10]
    share = sum(worst) / (sum(errors) or 1)
    if share < _CLUSTERED:
        return []
    return [f"The worst {len(worst)} of {len(errors)} {name} hold {share:.0%} of errors."]


def _causes(user: UserResult, view: UserDiagnostics) -> list[str]:
    """The split of its errors, and what to do about the largest part."""
    if view.error_shares is None:  # a result of an earlier release
        return []
    shares = dict(view.error_shares)
    ranked = sorted(shares, key=lambda cause: -shares[cause])
    parts = [f"{_CAUSES[cause]} {shares[cause]:.0%}" for cause in ranked if shares[cause] >= 0.01]
    return [f"The causes of its errors: {', '.join(parts)}.", _advice(ranked[0], user, view)]


def _advice(cause: str, user: UserResult, view: UserDiagnostics) -> str:
    if cause == "interference":
        return (
            "Interference limits it: use cables or another carrier, or a code, which discounts it."
        )
    if cause == "channel_estimate":
        return "The channel estimate limits it: try a shorter frame, or another link.estimator."
    power = np.sum(view.pattern_power, axis=0)
    share, served = power[user.user - 1], np.count_nonzero(power)
    starved = share < 0.5 / served
    more_power = (
        f"it gets {share:.1%}, where an equal share is {1 / served:.0%}. Give it more, with "
        "pattern.mu, pattern.shares or min-ber."
    )
    if cause == "other_users":
        advice = _against_others(user, view)
        return f"{advice} Its share of the power adds to that: {more_power}" if starved else advice
    if starved:
        return f"Its share of the power is the cause: {more_power}"
    snr_db = np.median(view.worst.own_snr_db)
    return (
        f"Noise limits it, though it gets {share:.0%} of the power: in its worst frame, "
        f"{view.worst.frame}, its own signal was a median {snr_db:.0f} dB over the noise. It "
        "needs a better channel, more power in all or a smaller modulation."
    )


def _against_others(user: UserResult, view: UserDiagnostics) -> str:
    levels = {n + 1: db for n, db in enumerate(view.user_power_db) if db is not None}
    own_db = levels.pop(user.user)
    loudest = max(levels, key=lambda other: levels[other], default=None)
    if loudest is None:
        return "Its own streams disturb each other: try a stronger detector."
    if user.leakage_db is not None and user.leakage_db > _LEAKY_DB:
        remedy = f"The other beams leak in at {user.leakage_db:.0f} dB, so fix that first."
    elif user.leakage_db is None and len(view.beam_gain_db) > 1:
        remedy = "It receives every beam, so try a stronger detector, or more RX antennas."
    else:
        remedy = "The users on its own beam lie too close in power, so try a lower pattern.mu."
    return (
        f"Other users' signals limit it: user {loudest}'s arrives at "
        f"{levels[loudest] - own_db:+.0f} dB against its own. {remedy}"
    )
