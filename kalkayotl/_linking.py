"""A way for Numba to compile a function that only other compiled functions call.

Numba optimises each function and makes machine code of it, and does both again within every caller.
For an inner function only the callers' copies ever run, so here the rest is left out, which saves
a third of the first wait. That needs Numba's private API, so it is used only with the releases
that it was tested on; any other compiles as usual.
"""

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numba
from numba.core import event

_TESTED = ((0, 61), (0, 68))


class _WithoutEnvironments:
    """A code generator that has no machine code in which to store a function's environment."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: Any) -> None:
        pass


@functools.cache
def link_only_options() -> dict[str, Any]:
    """Options of `numba.njit`, for a function that has no wrappers."""
    if not _TESTED[0] <= numba.version_info.short <= _TESTED[1]:
        return {}
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class Library(JITCodeLibrary):
        @property
        def codegen(self) -> Any:
            return _WithoutEnvironments(self._codegen)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

    class Pipeline(Compiler):
        def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
            super().__init__(typing, target, Library(target.codegen(), "inner"), *others)

    return {"pipeline_class": Pipeline}


class _Diverter(event.Listener):
    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"]
        # Without a wrapper it can only be linked; but a cache would need its machine code.
        is_inner = all(map(function.targetoptions.get, ("no_cpython_wrapper", "no_cfunc_wrapper")))
        if is_inner and function.stats.cache_path is None:
            function._compiler.pipeline_class = link_only_options()["pipeline_class"]

    def on_end(self, _: Any) -> None:
        pass


def linking_only() -> AbstractContextManager[Any]:
    """Meanwhile, treat PyTensor's inner functions and Numba's own in the same way."""
    return (
        event.install_listener("numba:compile", _Diverter())
        if link_only_options()
        else nullcontext()
    )
