"""Where the optimisations start.

An entry of ``M`` that starts at zero stays there, so the starts also decide which entries are used.
"""

import numpy as np

from baseband.arrays import Complex, Integer, Mask, Real, squared
from baseband.detection.detector import Detector
from baseband.detection.spatial_filter import whitener
from baseband.precoding.min_ber.measure import Bands
from baseband.precoding.pattern import fixed_ratio_power, stream_weights
from baseband.precoding.policy import Policy
from baseband.precoding.steering import Steering, useful_entries

_SCATTER = 2.8  # the whole range of the scattered levels, in nepers: ±12 dB


def beam_costs(effective: Complex, detector: Detector) -> Real:
    """The power that each beam needs for unit SINR at a user, from ``[..., rx, beams]`` channels.

    ``ml`` resolves the other beams' symbols, and the other detectors must filter them out.
    """
    if detector.joint:
        return 1 / (squared(effective).sum(axis=-2) + 1e-30)
    beams = effective.shape[-1]
    gram = effective.conj().mT @ effective / beams
    ridge = 1 + 1e-12 * np.trace(gram, axis1=-2, axis2=-1).real[..., None, None]
    error = squared(whitener(gram / ridge)).sum(axis=-2)
    return error / np.maximum(1 - error, 1e-30) / beams


def stepped_amplitudes(costs: Real, used: Mask, bits_per_symbol: Integer, order: Integer) -> Real:
    """Amplitudes ``[..., beams, columns]`` that open every eye by the same number of noise units.

    Each used entry must exceed its user's noise plus the peaks of the weaker entries on its beam.

    Args:
        costs: ``[..., beams, columns]``, from ``beam_costs``.
        bits_per_symbol: ``[..., columns]``.
        order: ``[..., beams, columns]``, each beam's columns from the lowest power level up.
    """
    levels = np.broadcast_to(2.0 ** ((bits_per_symbol[..., None, :] + 1) // 2), costs.shape)
    noise, used, levels = (np.take_along_axis(x, order, -1) for x in (np.sqrt(costs), used, levels))
    eyes, peaks = np.zeros(costs.shape), np.zeros(costs.shape[:-1])
    for place in range(costs.shape[-1]):
        eyes[..., place] = used[..., place] * (noise[..., place] + peaks)
        peaks += eyes[..., place] * (levels[..., place] - 1)
    amplitudes = np.empty(costs.shape)
    np.put_along_axis(amplitudes, order, eyes * np.sqrt((levels**2 - 1) / 1.5), -1)
    return amplitudes


def step_order(costs: Real, detector: Detector) -> Integer:
    """``sic`` needs the first column strongest. For other detectors the costliest is strongest."""
    if detector.in_stream_order:
        return np.broadcast_to(np.arange(costs.shape[-1])[::-1], costs.shape)
    return costs.argsort(axis=-1, kind="stable")


def cheapest_entries(costs: Real, useful: Mask, streams: str) -> Mask:
    """One entry for each stream: for a shared stream, that of its user's cheapest beam."""
    if streams == "independent":
        return useful
    beam = np.where(useful, costs, np.inf).argmin(axis=-2)
    return np.arange(costs.shape[-2])[:, None] == beam[..., None, :]


def starting_weights(
    bands: Bands, steering: Steering, policy: Policy, phasors: Complex, count: int
) -> Complex:
    """``[bands, count, beams, streams]``, for the subbands of ``steering``.

    A few plain designs come first. The rest are copies of them with scattered levels, and every
    other time with scattered phases too. Each subband has different copies.
    """
    costs = beam_costs(bands.channels[:, :, 0], policy.detector).mean(axis=1).swapaxes(1, 2)
    subbands = len(bands.channels) // len(steering.users)
    useful = np.repeat(useful_entries(policy.pattern > 0, steering.reached), subbands, axis=0)
    costs = np.minimum(costs, 1e6 * np.where(useful, costs, np.inf).min(axis=(1, 2), keepdims=True))
    bits_per_symbol = bands.bits_per_symbol[:, np.unique(bands.columns, return_index=True)[1]]
    cheapest = cheapest_entries(costs, useful, policy.streams)
    order = step_order(costs, policy.detector)
    stepped = phasors * stepped_amplitudes(costs, cheapest, bits_per_symbol, order)
    inverted = phasors * stepped_amplitudes(costs, cheapest, bits_per_symbol, order[..., ::-1])
    fixed = phasors * np.sqrt(fixed_ratio_power(policy.pattern, policy.mu))
    if policy.streams == "shared":
        spread = _cheapest_spread(bands.grams.mean(axis=1), policy.pattern, cheapest)
        matched = [spread * plain.sum(axis=1, keepdims=True) for plain in (stepped, inverted)]
        kinds = [stepped, matched[0], inverted, fixed, matched[1]]
    else:
        kinds = [stepped, inverted, fixed * useful]
    copy, kind = np.divmod(np.arange(count), len(kinds))
    # Multiples of irrational numbers fill the cube from −1/2 to 1/2 evenly.
    strides = np.exp(np.sqrt(np.arange(2 * policy.pattern.size) + 2))
    points = np.arange(subbands * count)[:, None] * strides % 1 - 0.5
    points = points.reshape(subbands, count, 2, *policy.pattern.shape)
    points[:, copy == 0] = 0
    points[:, copy % 2 == 1, 1] = 0
    scatter = np.exp(_SCATTER * points[:, :, 0] + 2j * np.pi * points[:, :, 1])
    amplitudes = np.stack(kinds, axis=1)[:, kind] * np.tile(scatter, (len(steering.users), 1, 1, 1))
    return stream_weights(amplitudes, policy.pattern, policy.streams)[0]


def aligning_phasors(bands: Bands, steering: Steering) -> Complex:
    """Phases ``[bands, beams, 1]`` that align the beams at the first user who is not selected.

    Square constellations superpose best when their axes are parallel.
    """
    selected = steering.selected_columns[..., None] == np.arange(steering.users.shape[1])
    columns = selected.any(axis=1).argmin(axis=1).repeat(len(bands.grams) // len(selected))
    channel = bands.channels[np.arange(len(columns)), :, 0, columns]
    overlap = (channel.conj() * channel[..., :1]).sum(axis=2).sum(axis=1)
    return np.exp(1j * np.angle(overlap))[..., None]


def _cheapest_spread(gram: Complex, pattern: Integer, cheapest: Mask) -> Complex:
    """The entries of each column that radiate least when its cheapest entry is 1.

    Where two beams are nearly alike, a stream that is sent on both can cancel most of its power.
    """
    allowed = pattern.T > 0
    within = gram[:, None] * (allowed[:, :, None] & allowed[:, None, :])
    within = within + np.eye(len(pattern)) * (1e-6 + ~allowed[:, None, :])
    spread = np.linalg.solve(within, cheapest.mT[..., None] * 1.0)[..., 0].mT
    return spread / (spread * cheapest).sum(axis=1, keepdims=True) * pattern
