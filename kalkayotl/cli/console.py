"""What reaches the terminal: results on standard output, and everything else on standard error.

An option that a message names is shown as its flag. A closed or full stream does not stop a run.
"""

import os
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, NamedTuple, TextIO

from .._messages import Option, Phrase, reworded

_HINTS = ("distance", "motion", "center")


def in_flags(source: Any) -> str:
    """A message, an error or a warning, with each option that it names written as a flag."""
    return reworded(source, _worded).rstrip()


def _worded(piece: Option | Phrase) -> str:
    match piece:
        case Phrase(_, command):
            return command
        case Option("hint", dict(known)):
            given = (Option(f"hint_{n}", known[n]) for n in _HINTS if known.get(n) is not None)
            return " ".join(map(_worded, given))
        case Option("hint"):
            return "--hint-distance, --hint-motion or --hint-center"
        case Option("columns", dict(names)):
            pairs = (f"{role}={'NAME' if name is ... else name}" for role, name in names.items())
            return " ".join(f"--column {shlex.quote(pair)}" for pair in pairs)
        case Option("velocity", False):
            return "--velocity none"
    flag = "column" if piece.name == "columns" else piece.name.replace("_", "-")
    if piece.value is ... or isinstance(piece.value, bool):
        return f"--{flag}" if piece.value else f"--no-{flag}"
    typed = _as_typed(piece.value)
    # After a space, a word that begins with a dash would be taken for another flag.
    return f"--{flag}" + ("=" if re.match(r"'?-[^\d.]", typed) else " ") + typed


def _as_typed(value: Any) -> str:
    """Several names are one word with commas, and several numbers are a word each."""
    if isinstance(value, tuple | list):
        return ("," if all(isinstance(each, str) for each in value) else " ").join(
            map(_as_typed, value)
        )
    text = f"{value:.10g}" if isinstance(value, float) else str(value)
    return "none" if text in ("None", "inf", "-inf") else shlex.quote(text)


def printable(text: str) -> str:
    """Text in which a name from a user's table cannot send the terminal commands."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


class TolerantStream:
    """Passes text on until that first fails, and then discards it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.failure: Exception | None = None

    def write(self, text: str) -> int:
        self._attempt("write", text)
        return len(text)

    def flush(self) -> None:
        self._attempt("flush")

    def isatty(self) -> bool:
        return bool(self._attempt("isatty"))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _attempt(self, method: str, *arguments: str) -> Any:
        try:
            return None if self.failure else getattr(self._stream, method)(*arguments)
        except (OSError, ValueError) as error:
            self.failure = error
            # Python flushes the stream again on exit, and workers inherit its descriptor.
            with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            return None


@contextmanager
def tolerant_streams() -> Iterator[TolerantStream]:
    """Replace both streams, and yield the new standard output."""
    # A closed standard descriptor would go to the next file opened, along with what C code prints.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    with ExitStack() as stack:
        nowhere = stack.enter_context(open(os.devnull, "w"))
        output, errors = (TolerantStream(each or nowhere) for each in (sys.stdout, sys.stderr))
        for stream in (output, errors):
            with suppress(AttributeError, OSError, ValueError):
                stream.reconfigure(errors="backslashreplace")
            stack.callback(stream.flush)
        stack.enter_context(redirect_stdout(output))
        stack.enter_context(redirect_stderr(errors))
        yield output


class Console(NamedTuple):
    results: TolerantStream
    quiet: bool

    def show(self, result: Any) -> None:
        print(printable(in_flags(result)), file=self.results, flush=True)

    def tell(self, text: str, *, is_progress: bool = False) -> None:
        if not (is_progress and self.quiet):
            print(printable(text), file=sys.stderr)

    def complain(self, kind: str, message: Any) -> None:
        self.tell(f"kalkayotl: {kind}: {in_flags(message)}")
