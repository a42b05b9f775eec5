"""In words, what limits each user of a link."""

from collections.abc import Sequence

import numpy as np

from baseband.link.diagnostics import UserDiagnostics
from baseband.link.results import FrameResult, UserResult

# Errors count as clustered when the worst tenth of frames or subcarriers holds this share of them.
_CLUSTERED = 0.6
# With fewer errors than this, where they fell is chance.
_ENOUGH_ERRORS = 30
_CAUSES = {
    "noise": "noise",
    "other_users": "other users",
    "channel_estimate": "the channel estimate",
    "interference": "interference",
    "motion": "the channel's motion",
}
_ADVICE = {
    "noise": "Noise limits it: it needs a better channel, more power or a smaller modulation.",
    "other_users": "Other users' signals limit it. If they come on its own beam, try a lower "
    "pattern.mu; if on other beams, a stronger detector or more RX antennas.",
    "channel_estimate": "The channel estimate limits it: try a shorter frame, or another "
    "link.estimator.",
    "interference": "Interference limits it: use cables or another carrier, or a code, which "
    "discounts it.",
    "motion": "The channel changes too fast for its pilots: set or lower waveform.pilot_interval.",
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
    sentences = [f"The causes of its errors: {', '.join(parts)}.", _ADVICE[ranked[0]]]
    power = np.sum(view.pattern_power, axis=0)
    share, equal = power[user.user - 1], 1 / np.count_nonzero(power)
    if ranked[0] in ("noise", "other_users") and share < equal / 2:
        sentences.append(
            f"It gets {share:.1%} of the power, where an equal share is {equal:.0%}. Give it more, "
            "with pattern.mu, pattern.shares or min-ber."
        )
    return sentences
