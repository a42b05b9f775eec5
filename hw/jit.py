"""The decorator for the emulator's compiled loops: numba, cached on disk, with the GIL released."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def kernel(*, inner: bool = False, **options: Any) -> Callable[[Any], Any]:
    """Compile a function on its first call. An ``inner`` one is only called from its own file."""

    def compiled(function: Any) -> Any:
        dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
        if not inner:
            with suppress(RuntimeError):  # no folder can be written
                dispatcher.enable_caching()
        return dispatcher

    return compiled


# A product and a sum may be one instruction.
FUSED = {"contract"}
