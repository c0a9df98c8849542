"""What reaches the terminal: results on standard output, everything else on standard error."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import Any, TextIO

from ..exceptions import KalkayotlWarning

_OPTIONS = (
    "release|zero_point|covariance|error_scale|min_membership|parallax_range|cone|draws|tune"
    "|chains|cores|target_accept|parametrization|space|method|seed|workers|encoding|interval|by"
    "|groups|components|sampler|field|use_membership|priors|timeout|velocity|pmra_range|pmdec_range"
    "|isochrones|log_age|extinction|metallicity|radial_velocity"
)
# The library's messages give remedies in Python; each pair turns one kind into flags.
_AS_FLAGS: tuple[tuple[str, Any], ...] = (
    (r"`?(fit\(\.\.\., field=True\)|\bfield=True)`?", "--field"),
    (r"`?motion_corrections=False`?", "--no-motion-corrections"),
    (r'[Tt]he "(robust|ellipsoid)" prior', r"--prior \1"),
    (r"fit\('(\w+)'\)", r"--prior \1"),
    (r"as `hint`", "with --hint-distance, --hint-motion or --hint-center"),
    (r"`hint`", "--hint-*"),
    (r"`fit_catalog\(\.\.\., by=(.*?)\)`", r"`kalkayotl catalog FILE --by \1`"),
    (r"columns=\{'(\w+)': (?:'([^' ]*)'|([^}]*))\}", r"--column \1=\2\3"),
    (r'columns=\{"(\w+)": \.\.\.\}', r"--column \1=NAME"),
    (r'columns=\{"(\w+)": \.\.\., "(\w+)": \.\.\.\}', r"--column \1=NAME --column \2=NAME"),
    (r"`columns=?`", "--column"),
    (r"a function of your own, or None\b", "or none"),
    (
        r"as quantities or in ([\w /]+), with None (for an open side); got .*",
        r"in \1, with none \2.",
    ),
    (r"read_members\(path, table=0\)", "--table 0"),
    (r"`encoding=` to read_members", "--encoding"),
    (r"mirrors as `\w+`", "mirrors as --simbad-url"),
    (r"`url`", "--archive-url or --simbad-url"),
    (r"`name`", "--name"),
    (r"by its position\.", "with --query-cone."),
    (r"overwrite=True", "--overwrite"),
    (r" They are listed in `rejected`\.", ""),
    (r"with (parallax|pmra|pmdec)_range\b", r"with --\1-range"),
    (r"`client=[^`]*`|\bclient=(?:\w+(?:\.\w+)*)?", "--user"),
    (r"`(location|scale)`(?= a hyper)", r"--\1"),
    (r"one SkyCoord and (.*), as in \(SkyCoord.*", r"a position and \1."),
    (r"-17 \* u\.uas", "-17uas"),
    (r"-0\.017 \* u\.mas", "-0.017mas"),
    (
        rf"`({_OPTIONS})(?:=(?:['\"]?([\w.-]+)['\"]?)?)?`|\b({_OPTIONS})=['\"]?([\w-]+(?:\.\d+)?)['\"]?",
        lambda m: f"--{(m[1] or m[3]).replace('_', '-')} {m[2] or m[4] or ''}".rstrip(),
    ),
)


_HINTS_AS_FLAGS = (
    (r"SkyCoord\((\S+) \* u\.deg, (\S+) \* u\.deg\)", r"--hint-center \1 \2"),
    (r"\((\S+), (\S+)\) \* u\.mas / u\.yr", r"--hint-motion \1 \2"),
    (r"(\S+) \* u\.pc", r"--hint-distance \1"),
    (", ", " "),
)


def _hint_flags(selector: re.Match[str]) -> str:
    flags = selector[1]
    for pattern, replacement in _HINTS_AS_FLAGS:
        flags = re.sub(pattern, replacement, flags)
    return flags


def in_flags(message: str) -> str:
    message = re.sub(r"hint=\[(.*?)\]", _hint_flags, message)
    for pattern, replacement in _AS_FLAGS:
        message = re.sub(pattern, replacement, message)
    return message.rstrip()


def printable(text: str) -> str:
    """Text in which a name from a user's table cannot send the terminal commands."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


@dataclass(frozen=True)
class Console:
    results: TextIO

    def show(self, text: str) -> None:
        print(printable(text), file=self.results, flush=True)

    def tell(self, text: str) -> None:
        print(printable(text), file=sys.stderr)

    def complain(self, kind: str, message: str) -> None:
        self.tell(f"kalkayotl: {kind}: {in_flags(message)}")


@contextmanager
def console() -> Iterator[Console]:
    """Show warnings as plain sentences, and keep what libraries print out of the results."""
    terminal = Console(sys.stdout)
    with warnings.catch_warnings(), redirect_stdout(sys.stderr):
        warnings.simplefilter("default", KalkayotlWarning)
        warnings.showwarning = lambda message, *_, **__: terminal.complain("warning", str(message))
        yield terminal
