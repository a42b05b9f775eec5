"""What limits each user of a link, in words."""

from collections.abc import Sequence

import numpy as np

from baseband.experiments.decode.recording import DecodeResult
from baseband.experiments.run_result import RunResult
from baseband.link.diagnostics import UserDiagnostics
from baseband.link.results import FrameResult, UserResult
from baseband.report.descriptions import counted

# Fewer errors than this cannot be split by cause.
_ENOUGH_ERRORS = 30
# Each cause's name, and what to do if it is the largest.
_CAUSES = {
    "noise": ("noise", "Noise limits it. Raise the SNR, or use a smaller modulation."),
    "other_users": (
        "other users",
        "Other users' signals limit it. If they share its beam, lower pattern.mu. If they are on "
        "other beams, use a stronger detector or more RX antennas.",
    ),
    "channel_estimate": (
        "the channel estimate",
        "The channel estimate limits it. Try a shorter frame, or another link.estimator.",
    ),
    "interference": (
        "interference",
        "Interference limits it. Use cables, another carrier or LDPC.",
    ),
    "motion": (
        "the channel's motion",
        "The channel changes too fast for the pilots. Set or lower waveform.pilot_interval.",
    ),
}


def findings(result: RunResult | DecodeResult) -> list[str]:
    """A few sentences for each user."""
    views = {view.user: view for view in result.diagnostics}
    return [
        f"User {user.user}. {finding(user, result.frames, views.get(user.user))}"
        for user in result.users
    ]


def finding(user: UserResult, frames: Sequence[FrameResult], view: UserDiagnostics | None) -> str:
    """One user's lost frames, its errors, and their causes."""
    sent = user.frames_found + user.frames_lost + user.frames_unserved
    sentences = []
    if user.frames_unserved:
        sentences.append(f"It was not served in {user.frames_unserved} of {sent} frames.")
    if user.frames_lost:
        sentences.append(f"It lost {user.frames_lost} of {sent} frames: see the warnings.")
    if any(frame.mcs for frame in frames) and user.codewords:
        sentences.append(f"{user.codeword_errors} of its {user.codewords} codewords failed.")
    elif user.bits:
        sentences.append(f"It had {counted(user.errors, 'error')} in {user.bits} bits.")
        if view is not None and user.errors >= _ENOUGH_ERRORS:
            sentences += _causes(view)
    return " ".join(sentences) or "Nothing was sent to it."


def _causes(view: UserDiagnostics) -> list[str]:
    """The share of the errors that each cause has, and what to do about the largest."""
    if view.error_shares is None:  # a result of an earlier release
        return []
    shares = dict(view.error_shares)
    ranked = sorted(shares, key=lambda cause: -shares[cause])
    parts = [
        f"{_CAUSES[cause][0]} {shares[cause]:.0%}" for cause in ranked if shares[cause] >= 0.01
    ]
    sentences = [f"Their causes: {', '.join(parts)}.", _CAUSES[ranked[0]][1]]
    power = np.sum(view.pattern_power, axis=0)
    share, equal = power[view.user - 1], 1 / np.count_nonzero(power)
    if ranked[0] in ("noise", "other_users") and share < equal / 2:
        sentences.append(
            f"It gets {share:.1%} of the power, and an equal share would be {equal:.0%}. Give it "
            "more with pattern.mu, pattern.shares or min-ber."
        )
    return sentences
