"""The decorator for every compiled loop: numba, cached on disk, with the GIL released."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any, TypeVar, overload

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
# As ``fastmath``: a product and a sum may be one instruction.
FUSED = {"contract"}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, inner: bool = False, **options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, inner: bool = False, **options: Any) -> Any:
    """Compile a function on its first call. Use as ``@kernel`` or ``@kernel(fastmath=True)``.

    Division by zero gives infinity or NaN, as in numpy. Where no cache can be written, or numba's
    internals have moved, the function is compiled again in each process.

    Args:
        inner: The function is only called by other kernels, and makes no arrays. It then needs
            no wrapper for Python and no reference counts.
        options: Passed to ``numba.njit``.
    """
    if function is None:
        return partial(kernel, inner=inner, **options)
    # Unless it is set, a kernel would round as its first caller does, whichever that happens to be.
    options.setdefault("fastmath", False)
    savings = {"no_cfunc_wrapper": True}
    if inner:
        savings |= {"no_cpython_wrapper": True, "_nrt": False}
    options |= {name: value for name, value in savings.items() if _is_option(name)}
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if not inner:
        # numba's own cache is no fallback: it misses a change in a kernel of another file.
        with suppress(Exception):
            import_module("hw.kernel_cache").attach_cache(compiled, function)
    return compiled


def _is_option(name: str) -> bool:
    """Whether this numba has an undocumented option. It would refuse one only as it compiles."""
    try:
        return hasattr(import_module("numba.core.cpu").CPUTargetOptions, name)
    except (ImportError, AttributeError):
        return False
