"""Order the users, select one for each beam, and steer the beams: where every policy starts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from baseband.arrays import Complex, Integer, Mask, squared
from baseband.kernels.solves import NULL


@dataclass(frozen=True, eq=False)
class Steering:
    """A batch of channels with its users in the pattern's columns. Properties are computed on use.

    Attributes:
        channels: ``[batch, carriers, users, rx, tx]``, over the noise deviation at unit power.
        users: ``[batch, columns]``, the user in each column.
        selected_columns: ``[batch, beams]``, the column that each beam is steered to.
        form: From the selected users' channels to ``F``, at the length that it is sent with.
    """

    channels: Complex
    users: Integer
    selected_columns: Integer
    form: Callable[[Complex], Complex]

    @cached_property
    def selected(self) -> Integer:
        """The paper's Ω, ``[batch, beams]``."""
        return np.take_along_axis(self.users, self.selected_columns, axis=1)

    @cached_property
    def beams(self) -> Complex:
        """``F``, ``[batch, carriers, tx, beams]``."""
        return self.form(np.asarray(channels_of(self.channels, self.selected), np.complex128))

    @cached_property
    def gram(self) -> Complex:
        """``Fᴴ F``, ``[batch, carriers, beams, beams]``."""
        return self.beams.conj().mT @ self.beams

    @cached_property
    def effective(self) -> Complex:
        """``G_k F`` by column, ``[batch, carriers, columns, rx, beams]``."""
        return channels_of(self.channels, self.users) @ self.beams[:, :, None]

    @cached_property
    def reached(self) -> Mask:
        """``[batch, beams, columns]``, false where a beam has a null at a column's user."""
        return reached_entries(self.effective, self.beams)


def reached_entries(effective: Complex, beams: Complex) -> Mask:
    """``[batch, beams, users]``, false where ``G_k F`` shows a null across the whole band."""
    norms = np.maximum(squared(beams).sum(axis=-2), np.finfo(float).tiny)
    gains = (squared(effective).sum(axis=-2) / norms[:, :, None]).sum(axis=1)
    return (gains >= NULL * gains.max(axis=-1, keepdims=True)).swapaxes(-1, -2)


def channels_of(channels: Complex, users: Integer) -> Complex:
    """The channels of ``[batch, count]`` users, as ``[batch, carriers, count, rx, tx]``."""
    batch, carriers, count, rx, tx = channels.shape
    firsts = count * np.arange(batch * carriers).reshape(batch, carriers, 1)
    return channels.reshape(-1, rx, tx).take(firsts + users[:, None], axis=0)


def column_users(channels: Complex, order: str) -> Integer:
    """The user in each column of the pattern, ``[batch, users]``."""
    batch, _, users = channels.shape[:3]
    if order == "gain":
        return np.argsort((np.abs(channels) ** 2).sum(axis=(1, 3, 4)), axis=1, kind="stable")
    return np.broadcast_to(np.arange(users), (batch, users))


def useful_entries(used: Mask, reached: Mask) -> Mask:
    """The ``used`` entries that reach their own user.

    A user whom no entry reaches keeps all of its entries, so that its errors are counted.
    """
    useful = used & reached
    return np.where(useful.any(axis=-2, keepdims=True), useful, used)
