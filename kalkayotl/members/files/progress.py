"""Progress on standard error, once reading a list has taken long enough to be noticed."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: Whether progress is shown. None shows it on a terminal only.
_SHOWN: ContextVar[bool | None] = ContextVar("shown", default=None)
#: The stages of the open `working` blocks, outermost first. The last one is shown.
_STAGES: ContextVar[list[str] | None] = ContextVar("stages", default=None)
_DELAY_SECONDS, _REFRESH_SECONDS = 1.5, 0.5


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    """Show or hide progress within this block, on a terminal or not."""
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def report(stage: str) -> None:
    """Say what the enclosing `working` block is doing."""
    if stages := _STAGES.get():
        stages[-1] = stage


@contextmanager
def working(stage: str) -> Iterator[None]:
    """Show the stage and the time taken. An inner block borrows the line of the outer one."""
    stages, done = _STAGES.get() or [], threading.Event()
    # A thread keeps the clock running while a library parses without reporting.
    shown = False if stages else _SHOWN.get()
    painter = threading.Thread(target=_paint, args=(stages, done, shown), daemon=True)
    stages.append(stage)
    token = _STAGES.set(stages)
    painter.start()
    try:
        yield
    finally:
        done.set()
        painter.join()
        stages.pop()
        _STAGES.reset(token)


def _paint(stages: list[str], done: threading.Event, shown: bool | None) -> None:
    if shown is False or done.wait(_DELAY_SECONDS):
        return
    from tqdm import tqdm

    with tqdm(
        bar_format="{desc} [{elapsed}]", disable=False if shown else None, leave=False
    ) as line:
        while not done.wait(_REFRESH_SECONDS):
            line.set_description_str(stages[-1])
