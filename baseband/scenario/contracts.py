"""What each kind of plug-in is called with, and the checks on what it returns."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.coding.mcs import CODE_RATES
from baseband.detection.detector import Detection
from baseband.modulation.qam import BITS_PER_SYMBOL
from baseband.precoding.beamformers import unit_beams
from baseband.precoding.plan import TransmitPlan, at_unit_power, radiated_power
from baseband.waveform.estimation import with_error
from hw.backend import Backend

Call = Callable[..., Any]


class ContractError(Exception):
    """A plug-in returned something that its contract does not allow."""


def _beamformer(call: Call, channels: Complex) -> Complex:
    *batch, beams, _, tx = channels.shape
    return _numbers(call(channels), "F", (*batch, tx, beams), np.complex128)


def _power(call: Call, effective: Complex, pattern: Integer) -> Complex:
    weights = call(effective, pattern)
    shape = (len(effective), *pattern.shape)
    one_for_all_draws = getattr(weights, "shape", None) == pattern.shape
    return _numbers(weights, "M", pattern.shape if one_for_all_draws else shape, np.complex128)


def _detector(call: Call, *arguments: Any, **options: bool) -> Detection:
    """``arguments`` are the first six of ``detect``. The only option is ``soft=True``."""
    received, channel, weights, noise_variance = arguments[:4]
    bits_per_symbol, wanted = (np.ravel(each).tolist() for each in arguments[4:])
    found = call(received, channel, weights, noise_variance, bits_per_symbol, wanted, **options)
    if not isinstance(found, Detection):
        raise ContractError(f"returned a {type(found).__name__}, not a baseband.Detection")
    *batch, _, vectors = received.shape
    shape = (*batch, len(wanted), vectors)
    bits = np.array(bits_per_symbol)[wanted]
    labels = _numbers(found.labels, "labels", shape, np.float64)
    if ((labels < 0) | (labels >= 2 ** bits[:, None]) | (labels != np.rint(labels))).any():
        raise ContractError(
            "returned labels that are not whole numbers from 0 to 2^bits per symbol − 1"
        )
    llrs = None
    if options:
        llrs = _numbers(found.llrs, "llrs", (*shape, int(bits.max())), np.float32, infinite=True)
    return Detection(
        labels.astype(np.uint8),
        _numbers(found.symbols, "symbols", shape, np.complex64),
        _numbers(found.variance, "variance", shape[:-1], np.float64, infinite=True),
        llrs,
    )


def _estimator(
    call: Call, raw: Complex, carriers: Integer, variance: float
) -> tuple[Complex, Real]:
    def checked(values: Complex) -> Complex:
        better = call(values, carriers.copy(), variance)
        return _numbers(better, "an estimate", raw.shape, raw.dtype)

    return with_error(checked, raw, variance)


def _channel(call: Call, rng: np.random.Generator, *shape: int) -> Complex:
    drawn = call(rng, *shape)
    taps: tuple[int, ...] = ()
    with suppress(Exception):  # _numbers reports a result that has no shape
        taps = np.shape(drawn)[3:4]
    return _numbers(drawn, "a channel", (*shape, *taps), np.complex64)


def _backend(call: Call, scenario: Any) -> Backend:
    backend = call(scenario)
    if not isinstance(backend, Backend):
        raise ContractError(f"returned a {type(backend).__name__}, not an hw.Backend")
    return backend


def _scheme(call: Call, channels: Complex, *others: Any, **options: Any) -> list[TransmitPlan]:
    """The ``others`` are the weights and any context. Returns the plans at unit power."""
    found = call(channels, *others, **options)
    plans = found if isinstance(found, list | tuple) else [found]
    return [_normalised(_plan(plan, channels.shape), plan.scale) for plan in plans]


def _plan(plan: Any, shape: tuple[int, ...]) -> TransmitPlan:
    if not isinstance(plan, TransmitPlan):
        raise ContractError(f"returned a {type(plan).__name__}, not a baseband.TransmitPlan")
    batch, carriers, users, _, tx = shape
    # Weights with too few axes get sizes of 1 here, and are then refused for their shape.
    subbands, beams, streams = (1, 1, 1, *np.shape(plan.weights))[-3:]
    m = _numbers(plan.weights, "weights", (batch, subbands, beams, streams), np.complex128)
    if not m.size or subbands > carriers:
        raise ContractError(f"returned weights of shape {list(m.shape)}, for {carriers} carrier(s)")
    f = _numbers(plan.beams, "beams", (batch, carriers, tx, beams), np.complex128)
    owners = _among(plan.owners, "owners", (batch, streams), range(users))
    decoders = owners[..., None] == np.arange(users)
    if plan.decoders is not None:
        decoders |= _among(plan.decoders, "decoders", decoders.shape, [0, 1]) == 1
    if plan.bits_per_symbol is None and plan.code_rates is None:
        return TransmitPlan(f, m, owners, decoders)
    bits = _among(plan.bits_per_symbol, "bits_per_symbol", owners.shape, BITS_PER_SYMBOL.values())
    rates = _numbers(plan.code_rates, "code_rates", owners.shape, np.float64)
    if not ((CODE_RATES[0] <= rates) & (rates <= CODE_RATES[-1])).all():
        raise ContractError(f"returned code_rates outside {CODE_RATES[0]} to {CODE_RATES[-1]}")
    return TransmitPlan(f, m, owners, decoders, bits, rates)


def _normalised(plan: TransmitPlan, scale: Any) -> TransmitPlan:
    """Scale the plan to unit power. A plan with a ``scale`` must have unit power already."""
    if scale is None:
        return at_unit_power(replace(plan, beams=unit_beams(plan.beams)))
    plan = replace(plan, scale=_numbers(scale, "a scale", plan.beams.shape[:2], np.float64))
    powers = radiated_power(plan.beams, plan.carrier_weights)
    pilot_powers = squared(plan.beams).sum(axis=2).mean(axis=1)
    if not np.allclose(powers[powers != 0], 1) or pilot_powers.max() > 1 + 1e-5:
        raise ContractError(
            "returned a scale, but the plan's carriers or beams do not have unit power; "
            "with scale=None the link sets the power"
        )
    return plan


def _among(value: Any, what: str, shape: tuple[int, ...], allowed: Collection[int]) -> Integer:
    array = _numbers(value, what, shape, np.float64)
    if not np.isin(array, list(allowed)).all():
        raise ContractError(f"returned {what} that are not all among {list(allowed)}")
    return array.astype(np.int64)


def _numbers(
    value: Any, what: str, shape: tuple[int, ...], dtype: Any, *, infinite: bool = False
) -> np.ndarray:
    """``value`` as a new array, if it holds numbers in this shape. ``what`` names it in errors."""
    expected = f"where numbers of shape {list(shape)} are expected"
    try:
        array = np.asarray(value)
    except Exception as error:  # a ragged list, or a tensor that will not convert
        kind = type(value).__name__
        raise ContractError(f"returned {what} of type {kind}, {expected}") from error
    if array.dtype.kind not in ("biufc" if np.dtype(dtype).kind == "c" else "biuf"):
        kind = str(array.dtype) if array.ndim else type(value).__name__
        raise ContractError(f"returned {what} of type {kind}, {expected}")
    if array.shape != shape:
        raise ContractError(
            f"returned {what} of shape {list(array.shape)}, where {list(shape)} is expected"
        )
    with np.errstate(over="ignore"):
        array = np.array(array, dtype=dtype, order="C")
    if infinite and np.isnan(array).any():
        raise ContractError(f"returned {what} with NaN in it")
    if not infinite and not np.isfinite(array).all():
        raise ContractError(f"returned {what} with NaN or infinity in it")
    return array


# For each key: a function that calls the plug-in and checks its result, and the contract in words.
CONTRACTS: dict[str, tuple[Call, str]] = {
    "pattern.beamformer": (
        _beamformer,
        "is called with G, [..., beams, rx, tx], and returns a finite F, [..., tx, beams]",
    ),
    "pattern.power": (
        _power,
        "is called with G F, [batch, carriers, users, rx, beams], and the pattern, and returns a "
        "finite M, [batch, beams, users]",
    ),
    "link.detector": (
        _detector,
        "is called with the first six arguments of detect, and on a coded link also with "
        "soft=True, and returns a Detection as detect does",
    ),
    "link.estimator": (
        _estimator,
        "is called with an estimate, [..., carriers], the subcarrier numbers and its variance, and "
        "returns a finite estimate of the same shape",
    ),
    "channel.model": (
        _channel,
        "is called with a numpy generator, users, rx and tx, and returns a finite [users, rx, tx], "
        "or that with a last axis of taps",
    ),
    "radio.backend": (_backend, "is called with the scenario, and returns an hw.Backend"),
    "adaptive.scheme": (
        _scheme,
        "is called with G, [batch, carriers, users, rx, tx], each user's weight, and a context if "
        "it takes one, and returns TransmitPlan(beams [batch, carriers, tx, beams], weights "
        "[batch, subbands, beams, streams], owners [batch, streams]), or a list of such plans",
    ),
}
