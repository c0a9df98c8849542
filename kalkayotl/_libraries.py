"""Importing the heavy libraries, and keeping their threads in check."""

import functools
import importlib
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import platformdirs

from ._cache import cache_folder, is_writable

#: The libraries whose import must bring in ArviZ without Numba.
_WITHOUT_NUMBA: set[str] = set()


@contextmanager
def _somewhere_to_write() -> Iterator[None]:
    """PyTensor and ArviZ write under the home folder when imported, and fail if they cannot."""
    changes = {}
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    is_unset = "pytensor" not in sys.modules and "compiledir" not in flags and os.name == "posix"
    if is_unset and not is_writable(Path(os.path.expanduser("~/.pytensor"))):
        spare = cache_folder() or tempfile.mkdtemp()
        changes["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={spare}/pytensor".lstrip(",")
    if "arviz" not in sys.modules and not is_writable(platformdirs.user_cache_path()):
        changes["XDG_CACHE_HOME"] = str(cache_folder() or tempfile.mkdtemp())
    before = {name: os.environ[name] for name in changes if name in os.environ}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in changes:
            del os.environ[name]
        os.environ.update(before)


def keep_arviz_from_numba() -> None:
    """Only for a process of our own. ArviZ would spend a second compiling, and gain nothing."""
    _WITHOUT_NUMBA.update(("arviz", "nutpie", "pymc"))


def _import_arviz_without_numba() -> None:
    numba = importlib.import_module("numba")
    sys.modules["numba"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("arviz")
    finally:
        sys.modules["numba"] = numba


@functools.cache
def import_quietly(name: str) -> Any:
    """Import a library of the PyMC family; ArviZ 0.23 announces its successor when imported."""
    with warnings.catch_warnings(), _somewhere_to_write():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        if name in _WITHOUT_NUMBA:
            _import_arviz_without_numba()
        return importlib.import_module(name)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  # loads SciPy's own BLAS, so that it is found too
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS from fighting the chains, and its rounding the same on any number of cores."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
