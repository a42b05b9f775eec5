"""A random generator that hands out given numbers, so that a draw becomes a function of them."""

from math import prod
from typing import Any, NoReturn, cast

import numpy as np
import scipy

from baseband.arrays import Real
from baseband.errors import InputError

MOST_NUMBERS = 2**15


class Replay:
    """Acts as a numpy generator, and makes each of its numbers from one standard normal.

    A small change of the normals is then a small change of the channel that is drawn.

    Args:
        normals: ``[draws, numbers]``. With several draws, each call must ask for all at once, along
            its first axis.

    Attributes:
        used: How many of a draw's numbers have been handed out.
    """

    def __init__(self, normals: Real) -> None:
        self._normals, self.used = normals, 0

    @property
    def generator(self) -> np.random.Generator:
        return cast(np.random.Generator, self)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64) -> Any:
        shape = () if size is None else tuple(np.ravel(size).tolist())
        start, self.used = self.used, self.used + prod(shape) // len(self._normals)
        if self.used > self._normals.shape[1]:
            raise InputError(
                "--method importance needs the same count of random numbers in every draw, and at "
                f"most {MOST_NUMBERS} for a channel and its estimate; use fewer antennas, users or "
                "taps, make channel.model draw a fixed count, or use --method counting"
            )
        return self._normals[:, start : self.used].astype(dtype).reshape(shape)[()]

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + scale * self.standard_normal(_size(size, loc, scale))

    def random(self, size: Any = None, dtype: Any = np.float64) -> Any:
        below_one = np.nextafter(np.ones((), dtype), 0, dtype=dtype)
        return np.minimum(scipy.special.ndtr(self.standard_normal(size)).astype(dtype), below_one)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return low + np.subtract(high, low) * self.random(_size(size, low, high))

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return scipy.special.gammaincinv(shape, self.random(_size(size, shape, scale))) * scale

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return -np.log1p(-self.random(_size(size, scale))) * scale

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        return np.sqrt(self.exponential(2.0, _size(size, scale))) * scale

    def choice(self, a: Any, size: Any = None, *others: Any, **options: Any) -> Any:
        if others or options:
            _refuse("choice with options")
        values = np.arange(a) if np.ndim(a) == 0 else np.asarray(a)
        return values[(self.random(size) * len(values)).astype(int)]

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        _refuse(name)


def _size(size: Any, *parameters: Any) -> Any:
    return np.broadcast(*parameters).shape if size is None else size


def _refuse(method: str) -> NoReturn:
    raise InputError(
        f"--method importance cannot follow the generator's {method} in channel.model; draw with "
        "standard_normal, normal, random, uniform, gamma, exponential, rayleigh or choice, "
        "or use --method counting"
    )
