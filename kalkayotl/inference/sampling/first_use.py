"""Compiling on two cores when the cache is empty.

Numba compiles one function at a time in a process, so a second process fills the cache with the
likelihood while this one compiles the PyMC model and the model's own parts.
"""

import contextlib
import multiprocessing
import os
import subprocess
import sys
from typing import Any

from numba.core import event

from ..._cache import cache_folder
from ..._libraries import usable_cores
from ..integral.integrator import integrator_address
from ..kernels.coordinates import compile_conversion
from ..kernels.density import compiled_density
from ..kernels.likelihood import compiled_likelihood
from ..model.star_model import StarModel

_is_loaded = False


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


def load_kernels(model: StarModel | None = None) -> None:
    """Load what every fit needs; if that must be compiled, share the work. Once is enough."""
    global _is_loaded
    if _is_loaded:
        return
    assistant = _Assistant()
    try:
        with event.install_listener("numba:compile", assistant):
            _compile_our_share(model)
        if assistant.process:
            assistant.process.wait()
    finally:
        if assistant.process:
            assistant.process.kill()
            assistant.process.wait()
    compiled_likelihood()
    integrator_address()
    _is_loaded = True


def _compile_our_share(model: StarModel | None) -> None:
    # Not at the top, since the assistant has no use for PyMC.
    from ..graph.compiled import compile_reusable

    compiled_density()
    compile_conversion()
    compile_reusable()
    for population in model.populations if model else ():
        population.compile()


def _compile_the_rest() -> None:
    from ..posterior.stars import compile_drawing

    compiled_likelihood()
    integrator_address()
    # Here, since it shares most of its routines with those two.
    compile_drawing()


if __name__ == "__main__":
    _compile_the_rest()
