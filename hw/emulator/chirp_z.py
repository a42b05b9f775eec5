"""The type of samples is in ``hw.phasors``."""

from hw.phasors import Samples

__all__ = ["Samples"]
