"""Progress bars for the long work outside the sampler, on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from ._cache import before_each_compilation


def slow_work_bar(show: bool, description: str, **options: Any) -> Any:
    """A bar that appears only on a terminal, and only once the work has taken two seconds."""
    return tqdm(desc=description, disable=None if show else True, delay=2, leave=False, **options)


@contextmanager
def compilation_bar(show: bool) -> Iterator[None]:
    """Explain the wait while the kernels compile."""
    description = "Compiling, on first use only (about a minute)"
    with (
        slow_work_bar(show, description, bar_format="{desc}: {elapsed}") as bar,
        before_each_compilation(lambda _: bar.update()),
    ):
        yield
