"""The decorator for the baseband's kernels, and what must happen before numba compiles one."""

import numba
from numba.core import event

from baseband.compiling import note_compiling
from hw.jit import kernel

__all__ = ["kernel"]


@numba.njit(fastmath={"contract"}, error_model="numpy")
def _complex_products(single: complex, double: complex) -> tuple[complex, complex]:
    return single * single, double * double


class _BeforeCompiling(event.Listener):
    """Tells the command that numba compiles, and keeps the rounding the same for any order.

    numba compiles the complex product once in a process, with the ``fastmath`` of the first kernel
    that needs it. So the same small function is always the first.
    """

    def __init__(self) -> None:
        self._first = True

    def on_start(self, _: event.Event) -> None:
        note_compiling()
        if self._first:
            self._first = False
            _complex_products.compile((numba.complex64, numba.complex128))

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _BeforeCompiling())
