"""Progress bars for the long work outside the sampler, on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from ._cache import before_each_compilation

_is_showing = ContextVar("is_showing", default=False)


def slow_work_bar(show: bool, description: str, **options: Any) -> Any:
    """A bar that appears only on a terminal, and only once the work has taken two seconds."""
    return tqdm(desc=description, disable=None if show else True, delay=2, leave=False, **options)


def step_counter(description: str) -> Any:
    """A `slow_work_bar` for work of unknown length, which shows within a `compilation_bar`."""
    return slow_work_bar(_is_showing.get(), description, bar_format="{desc}: {n} [{elapsed}]")


def tell(show: bool, text: str) -> None:
    """A line that, like the bars, appears only on a terminal."""
    if show and sys.stderr.isatty():
        tqdm.write(text, sys.stderr)


@contextmanager
def compilation_bar(show: bool) -> Iterator[None]:
    """Explain the wait while the kernels compile."""
    description, token = "Compiling, on first use only (about a minute)", _is_showing.set(show)
    try:
        with (
            slow_work_bar(show, description, bar_format="{desc}: {elapsed}") as bar,
            before_each_compilation(lambda _: bar.update()),
        ):
            yield
    finally:
        _is_showing.reset(token)
