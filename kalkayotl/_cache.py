"""Shorter waits for Numba: compiled code kept on disk, and less work on inner functions.

Both rest on Numba's private API. Wherever that fails, the code is compiled in the usual way.
"""

import ast
import functools
import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import event


def is_writable(folder: Path) -> bool:
    """Whether files can be made in a folder, which is created if need be."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def cache_folder() -> Path | None:
    """Within NUMBA_CACHE_DIR or the user's cache; failing those, a private temporary folder."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    folder = Path(chosen, "kalkayotl") if chosen else platformdirs.user_cache_path("kalkayotl")
    if is_writable(folder):
        return folder
    # Windows has no `getuid`.
    with suppress(OSError, AttributeError):
        folder = Path(tempfile.gettempdir(), f"kalkayotl-{os.getuid()}")
        # The cache holds code, so a folder that another user could have filled is never read.
        if is_writable(folder):
            status = folder.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o022:
                return folder
    return None


@functools.cache
def _imported_files(path: Path) -> list[Path]:
    files = []
    # Only the imports are parsed, which come before the first definition.
    for node in ast.parse(re.split(rb"\n(?:def |class |@)", path.read_bytes())[0]).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            module = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            files += [module.with_suffix(".py"), *(module / f"{n.name}.py" for n in node.names)]
    return [file for file in files if file.is_file()]


@functools.cache
def source_digest(path: Path) -> str:
    """A digest of a module and of all that it imports from this package, directly or not."""
    files = [path]
    for file in files:
        files += [each for each in dict.fromkeys(_imported_files(file)) if each not in files]
    return files_digest(files)


def files_digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()[:12]


@functools.cache
def _report_broken_cache() -> None:
    # Not a warning, which a user's filter could turn into the failure that is being avoided.
    logging.getLogger("kalkayotl").warning(
        "kalkayotl cannot use its cache of compiled code with Numba %s, and compiles afresh. The "
        "results are the same; upgrade kalkayotl to start quickly again.",
        numba.__version__,
    )


@contextmanager
def optional_caching() -> Iterator[None]:
    """Abandon a block that uses Numba's private API if it fails, and say so once."""
    try:
        yield
    except Exception:
        _report_broken_cache()


def _path(facts: Any) -> Path | None:
    folder = cache_folder()
    return folder and folder / f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:40]}.bin"


def _load(facts: Any) -> bytes | None:
    """What was saved under these facts, unless it is missing or damaged."""
    try:
        content = path.read_bytes() if (path := _path(facts)) else b""
    except OSError:
        return None
    return content[32:] if hashlib.sha256(content[32:]).digest() == content[:32] else None


def _save(facts: Any, content: bytes) -> None:
    """The file appears whole or not at all. A full disk costs only the time that it would save."""
    if path := _path(facts):
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        with suppress(OSError):
            try:
                partial.write_bytes(hashlib.sha256(content).digest() + content)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)


def kept_on_disk(facts: Any, compute: Callable[[], bytes]) -> bytes:
    """The result of `compute`, which depends on these facts alone."""
    if (content := _load(facts)) is None:
        _save(facts, content := compute())
    return content


class DiskCache:
    """Keeps one function's machine code, under a `key` that changes whenever the code would.

    Each signature has a file of its own. Numba's own cache shares an index between them, and
    watches only the function's file.
    """

    def __init__(self, key: str) -> None:
        self._key = key
        self._replaced: Any = None

    def install(self, compiled: Any) -> None:
        """Take the place of the empty cache of one of Numba's dispatchers or C functions."""
        with optional_caching():
            self._replaced, compiled._cache = compiled._cache, self

    def __getattr__(self, name: str) -> Any:
        # The empty cache answers whatever else this release of Numba asks of a cache.
        return getattr(self._replaced, name)

    def _facts(self, signature: Any, codegen: Any) -> Any:
        return self._key, str(signature), codegen.magic_tuple(), numba.__version__, sys.version

    # As decorators, these also catch a change in the arguments with which Numba calls the methods.
    @optional_caching()
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        from numba.core.compiler import CompileResult

        target_context.refresh()
        content = _load(self._facts(sig, target_context.codegen()))
        return content and CompileResult._rebuild(target_context, *pickle.loads(content))

    @optional_caching()
    def save_overload(self, sig: Any, cres: Any) -> None:
        from numba.core.serialize import dumps

        if not cres.library.has_dynamic_globals:
            _save(self._facts(sig, cres.codegen), dumps(cres._reduce()))


class _Listener(event.Listener):
    def __init__(self, notify: Callable[[Any], object]) -> None:
        self._notify = notify

    def on_start(self, started: Any) -> None:
        self._notify(started)

    def on_end(self, _: Any) -> None:
        pass


def before_each_compilation(notify: Callable[[Any], object]) -> AbstractContextManager[Any]:
    """Within this context, call `notify` with Numba's event whenever a function is compiled."""
    return event.install_listener("numba:compile", _Listener(notify))


#: The first and the last release of Numba on which `link_only_options` was tested.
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
    """Options of `numba.njit`, for a function that only other compiled functions call.

    Numba optimises each function and makes machine code of it, and does both again within every
    caller. Only the callers' copies ever run, so these options leave out the rest, which saves a
    third of the first wait.
    """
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


def _link_if_inner(started: Any) -> None:
    function = started.data["dispatcher"]
    # Without a wrapper it can only be linked; but a cache would need its machine code.
    is_inner = all(map(function.targetoptions.get, ("no_cpython_wrapper", "no_cfunc_wrapper")))
    if is_inner and function.stats.cache_path is None:
        function._compiler.pipeline_class = link_only_options()["pipeline_class"]


def cached_c_function(
    generate: Callable[[], Callable[..., Any]], signature: Any, key: str, options: dict[str, Any]
) -> Any:
    """The C function that the cache has under `key`; or else `generate()`, compiled and saved."""
    from numba.core.ccallback import CFunc
    from numba.core.registry import cpu_target

    cache = DiskCache(key)
    found = cache.load_overload(signature, cpu_target.target_context)
    cache.load_overload = lambda *_: found  # type: ignore[method-assign]
    # Numba wants a function even when it has nothing to compile.
    function = generate if found else generate()
    compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, options)
    cache.install(compiled)
    # PyTensor's inner functions, and Numba's own, are treated like ours.
    with before_each_compilation(_link_if_inner) if link_only_options() else nullcontext():
        compiled.compile()
    return compiled
