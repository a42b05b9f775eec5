"""A scheme of the user's own, and what it may ask of the link."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from inspect import Parameter, signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baseband.errors import InputError
from baseband.precoding.adaptive.band import optimised_plan
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.adaptive.schemes import SCHEMES, Scheme
from baseband.precoding.plan import TransmitPlan, silent_plan
from baseband.precoding.policy import Policy


class SchemeContext:
    """A scheme's third parameter, for one sounding. The scheme may change all that it returns.

    Attributes:
        errors: ``[users]``, the error variance that the link assumes in each entry of a user's
            ``G``. It comes from the sounding's noise and age.
    """

    def __init__(self, objective: Objective, pattern_policy: Callable[[], Policy]) -> None:
        self.errors = objective.errors.copy()
        self._objective = objective
        self._pattern_policy = pattern_policy

    def plans(self, name: str) -> list[TransmitPlan]:
        """What a built-in scheme proposes. There is no plan if nobody can be served."""
        if not isinstance(name, str) or name not in SCHEMES:
            raise InputError(f"context.plans takes one of {', '.join(SCHEMES)}, not {name!r}")
        scheme = SCHEMES[name]
        policy: Any = self._pattern_policy() if scheme.patterned else None
        return deepcopy(scheme.propose(self._objective, policy))

    def optimise(self, owners: ArrayLike, decoders: ArrayLike) -> TransmitPlan:
        """The best plan found for one choice of who decodes what. It may send nothing.

        Args:
            owners: ``[streams]``, each stream's user from 0, in the order of decoding.
            decoders: ``[streams, users]``, true for those who decode a stream beside its owner.
        """
        users = len(self._objective.weights)
        owners, decoders = _as_array(owners, axes=1), _as_array(decoders, axes=2)
        if owners.ndim != 1 or not owners.size or not np.isin(owners, range(users)).all():
            raise InputError(
                f"context.optimise takes as owners a list with each stream's user, from 0 to "
                f"{users - 1}"
            )
        if decoders.shape != (len(owners), users) or not np.isin(decoders, [0, 1]).all():
            raise InputError(
                f"context.optimise takes as decoders true or false for each stream and user, in "
                f"the shape [{len(owners)}, {users}]"
            )
        plan = optimised_plan(self._objective, owners.astype(int), decoders == 1)
        return plan or silent_plan(self._objective.channels.shape)


def _as_array(value: ArrayLike, axes: int) -> np.ndarray:
    """Numbers without a plan's batch of one, or NaN for anything else."""
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        return np.array(np.nan)
    return array[0] if array.shape[:-axes] == (1,) else array


def context_passing(function: Callable[..., Any]) -> str | None:
    """Whether ``function`` takes a context by ``"position"`` or by ``"name"``, if it takes one.

    It does if it has a parameter named ``context``, or cannot be called without a third argument.
    """
    try:
        own = list(signature(function, follow_wrapped=False).parameters.values())
        parameters = own
        if any(each.kind is Parameter.VAR_POSITIONAL for each in own):  # a decorator, perhaps
            parameters = list(signature(function).parameters.values())
    except (TypeError, ValueError):  # a compiled function may have no signature
        return None
    positional = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
    if len(own) > 2 and own[2].kind in positional and own[2].default is Parameter.empty:
        return "position"
    for index, each in enumerate(parameters):
        if each.name == "context" and (each.default is None or each.default is Parameter.empty):
            return "position" if index == 2 and each.kind in positional else "name"
    return None


def function_scheme(
    name: str,
    function: Callable[..., list[TransmitPlan]],
    passing: str | None,
    pattern_policy: Callable[[Policy], Policy],
) -> Scheme:
    """A scheme from a checked plug-in ``function``, which returns its plans at unit power.

    Args:
        passing: What ``context_passing`` says of the user's function.
        pattern_policy: Gives the ``[pattern]`` of the cluster that a policy is for, or raises if
            it does not fit the array.
    """

    def propose(objective: Objective, policy: Policy) -> list[TransmitPlan]:
        arguments = objective.channels[None], objective.weights
        if passing is None:
            return function(*arguments)
        context = SchemeContext(objective, partial(pattern_policy, policy))
        if passing == "name":
            return function(*arguments, context=context)
        return function(*arguments, context)

    return Scheme(name, propose)
