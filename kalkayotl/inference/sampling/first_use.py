"""Compiling on two cores when the cache is empty.

Numba compiles one function at a time in a process, so a second process fills the cache with the
likelihood while this one compiles the PyMC model and the model's own parts.
"""

import contextlib
import multiprocessing
import os
import subprocess
import sys

from ..._cache import before_each_compilation, cache_folder
from ..._libraries import usable_cores
from ..integral.integrator import address_of, integrator
from ..kernels.coordinates import compile_conversion
from ..kernels.density import compiled_density
from ..kernels.likelihood import compiled_likelihood
from ..model.problem import StarModel
from .target import compile_reusable

_is_loaded = False


def load_kernels(model: StarModel | None = None) -> None:
    """Load what every fit needs; if that must be compiled, share the work. Once is enough."""
    global _is_loaded
    if _is_loaded:
        return
    started: list[subprocess.Popen[bytes] | None] = []

    def start_once(_: object) -> None:
        if not started:
            started.append(_start_assistant())

    try:
        # The assistant starts at the first compilation, so a full cache costs nothing.
        with before_each_compilation(start_once):
            compiled_density()
            compile_conversion()
            compile_reusable()
            for population in model.populations if model else ():
                population.compile()
        for process in filter(None, started):
            process.wait()
    finally:
        for process in filter(None, started):
            process.kill()
            process.wait()
    compiled_likelihood()
    address_of(integrator)
    _is_loaded = True


def _start_assistant() -> subprocess.Popen[bytes] | None:
    # A worker's siblings already use the other cores.
    has_spare_core = usable_cores() > 1 and multiprocessing.parent_process() is None
    if has_spare_core and cache_folder() and sys.executable and not hasattr(sys, "frozen"):
        # Whatever it fails to compile is compiled here afterwards.
        with contextlib.suppress(OSError):
            return subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    return None


if __name__ == "__main__":
    from ..posterior.stars import compile_drawing

    compiled_likelihood()
    address_of(integrator)
    # Here, since it shares most of its routines with those two.
    compile_drawing()
