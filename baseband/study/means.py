"""The tally of a study that averages some figures over independent drops."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf

from numpy.typing import ArrayLike

from baseband.analysis.intervals import Moments


@dataclass(frozen=True)
class Means:
    """Named figures over some ``drops``.

    >>> means = Means.of(2, {"rate": [1.0, 2.0]}).plus(Means.of(1, {"rate": [6.0]}))
    >>> means.drops, means["rate"].mean
    (3, 3.0)
    """

    drops: int = 0
    moments: dict[str, Moments] = field(default_factory=dict)

    @classmethod
    def of(cls, drops: int, figures: Mapping[str, ArrayLike]) -> "Means":
        """From each figure's value in each drop. NaN means that a drop has no value."""
        return cls(drops, {name: Moments.of(values) for name, values in figures.items()})

    def __getitem__(self, name: str) -> Moments:
        return self.moments.get(name, Moments())

    def plus(self, later: "Means") -> "Means":
        names = self.moments | later.moments
        return Means(self.drops + later.drops, {n: self[n].plus(later[n]) for n in names})

    def fields(
        self, name: str, *, exact: bool = False, within: tuple[float, float] = (0.0, inf)
    ) -> dict[str, float | None]:
        """A result's fields ``name``, ``name_low`` and ``name_high``: a mean and its 95% interval.

        Args:
            exact: The channel is fixed, so that even one drop has no sampling error.
            within: The lowest and the highest value that the figure can have.
        """
        mean, half_width = self[name].mean, self[name].half_width()
        low = high = mean if exact else None
        if mean is not None and half_width is not None:
            low = min(mean, max(mean - half_width, within[0]))
            high = max(mean, min(mean + half_width, within[1]))
        return {name: mean, f"{name}_low": low, f"{name}_high": high}
