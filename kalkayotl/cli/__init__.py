"""The ``kalkayotl`` command. Nothing heavy is loaded until the arguments are understood."""

import gc
import sys
import warnings
from argparse import ArgumentTypeError, Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module
from typing import NoReturn

from .console import Console, tolerant_streams
from .flags import parse_arguments, read_values

__all__ = ["main", "run"]

FAILURE, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None, *, _owns_process: bool = False) -> int:
    """Run the command line and return its exit status."""
    with tolerant_streams() as output:
        try:
            arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
            if _owns_process and arguments.command != "check":
                from .._libraries import keep_arviz_from_numba

                keep_arviz_from_numba()
            # What libraries print is kept out of the results.
            with warnings.catch_warnings(), redirect_stdout(sys.stderr):
                return _run(arguments, Console(output, getattr(arguments, "quiet", False)))
        except KeyboardInterrupt:
            print("\nkalkayotl: interrupted", file=sys.stderr)
            return INTERRUPTED


def run() -> NoReturn:
    """The command as a whole process."""
    # The libraries' imports make a million lasting objects, which every collection would visit.
    gc.set_threshold(100_000)
    status = main(_owns_process=True)
    gc.freeze()
    raise SystemExit(status)


def _run(arguments: Namespace, terminal: Console) -> int:
    from ..exceptions import InputError, KalkayotlWarning
    from ..members.files.progress import showing_progress

    warnings.simplefilter("default", KalkayotlWarning)
    warnings.showwarning = lambda message, *_, **__: terminal.complain("warning", message)
    try:
        read_values(arguments)
        module = import_module(".check" if arguments.command == "check" else ".commands", __name__)
        with showing_progress(not terminal.quiet):
            status = getattr(module, arguments.command)(arguments, terminal)
    except (InputError, ArgumentTypeError) as error:
        terminal.complain("error", error)
        return BAD_INPUT
    except (OSError, ImportError, MemoryError) as error:
        terminal.complain("error", error if str(error) else "There is not enough memory.")
        return FAILURE
    failure = terminal.results.failure
    # A reader that has left, as `head` does, needs no message.
    if failure and not isinstance(failure, BrokenPipeError):
        terminal.complain("warning", f"The results could not be printed: {failure}.")
    return FAILURE if failure and getattr(arguments, "output", None) is None else status
