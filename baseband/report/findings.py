"""In words, what limits each user of a link."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from baseband.link.diagnostics import UserDiagnostics
from baseband.link.results import FrameResult, UserResult

# Errors count as bunched when the worst tenth of frames or subcarriers holds this share of them.
_CLUSTERED = 0.6
# With fewer errors than this, where they fell is chance.
_ENOUGH_ERRORS = 30


def finding(user: UserResult, frames: Sequence[FrameResult], view: UserDiagnostics | None) -> str:
    """A few sentences on one user, from its totals, its frames and its diagnostics."""
    sent = user.frames_found + user.frames_lost + user.frames_unserved
    sentences = []
    if user.frames_unserved:
        sentences.append(
            f"The power policy left it out of {user.frames_unserved} of {sent} frames."
        )
    if user.frames_lost:
        sentences.append(f"It lost {user.frames_lost} of {sent} frames; the warnings say how.")
    if user.bits and user.errors < _ENOUGH_ERRORS:
        sentences.append(f"It had {user.errors or 'no'} error(s) in {user.bits} bits.")
    elif user.bits and view is not None:
        own = [frame for frame in frames if frame.user == user.user and frame.bits]
        for name, errors in (
            ("frames", [frame.errors for frame in own]),
            ("subcarriers", view.carrier_ber),
        ):
            worst = sorted(errors)[-max(len(errors) // 10, 1) :]
            if len(errors) >= 10 and sum(worst) >= _CLUSTERED * sum(errors) > 0:
                share = sum(worst) / sum(errors)
                sentences.append(
                    f"The worst {len(worst)} of {len(errors)} {name} hold {share:.0%} of errors."
                )
        sentences.append(_cause(view, max((frame.ber or 0.0 for frame in own), default=0.0)))
    return " ".join(sentences) or "Nothing was sent to it."


def _cause(view: UserDiagnostics, ber: float) -> str:
    """Set the worst frame's BER against what noise alone would have given there."""
    worst = view.worst
    snr = 10 ** (np.array(worst.own_snr_db) / 10)
    points = 2**worst.width
    if points == 2:  # as one axis of QPSK, with all the power
        points, snr = 4, 2 * snr
    # The nearest-neighbour approximation for Gray-coded square QAM.
    alone = 4 / np.log2(points) * (1 - points**-0.5) * ndtr(-np.sqrt(3 * snr / (points - 1))).mean()
    opening = (
        f"In its worst frame, {worst.frame}, the BER was {ber:.1e}, with its own signal a median "
        f"{np.median(worst.own_snr_db):.0f} dB over the noise."
    )
    if alone >= ber / 5:
        return (
            f"{opening} Noise and distortion alone explain that: it needs more power, a better "
            "channel or a smaller modulation."
        )
    bound = f"{alone:.0e}" if alone >= 1e-9 else "almost no errors"
    return (
        f"{opening} Noise alone would give {bound}, so the other users' signals limit it: see its "
        "constellations, and try a stronger detector or another power policy."
    )
