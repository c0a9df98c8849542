"""Compiling on two cores when the cache is empty.

Numba compiles one function at a time in a process, so a second process fills the cache with the
PyMC model and the lesser kernels while this one compiles the likelihood.
"""

import contextlib
import functools
import multiprocessing
import os
import subprocess
import sys
from typing import Any

from numba.core import event

from ..._cache import cache_folder
from ..._libraries import usable_cores
from ..integral.integrator import integrator_address
from ..kernels.likelihood import compiled_likelihood


class _Assistant(event.Listener):
    """Starts at the first compilation, so a full cache costs nothing."""

    def __init__(self) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        # A worker's siblings already use the other cores.
        self._is_wanted = usable_cores() > 1 and multiprocessing.parent_process() is None

    def on_start(self, _: Any) -> None:
        is_wanted, self._is_wanted = self._is_wanted, False
        if not (is_wanted and cache_folder() and sys.executable) or hasattr(sys, "frozen"):
            return
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        # Whatever it fails to compile is compiled here afterwards.
        with contextlib.suppress(OSError):
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )

    def on_end(self, _: Any) -> None:
        pass


@functools.cache
def load_kernels() -> None:
    """Load the likelihood's kernels; if they must be compiled, have the others compiled too."""
    assistant = _Assistant()
    try:
        with event.install_listener("numba:compile", assistant):
            compiled_likelihood()
            integrator_address()
        if assistant.process:
            assistant.process.wait()
    finally:
        if assistant.process:
            assistant.process.kill()
            assistant.process.wait()


def _compile_the_rest() -> None:
    from ..graph.compiled import compile_reusable
    from ..kernels.density import compiled_density
    from ..posterior.stars import compile_drawing

    compile_reusable()
    compiled_density()
    # Last, since it shares routines with the likelihood, and these are in the cache by now.
    compile_drawing()


if __name__ == "__main__":
    _compile_the_rest()
