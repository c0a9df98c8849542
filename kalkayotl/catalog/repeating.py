"""The call that repeats one cluster's fit on its own, in the words of the user's interface."""

import ast
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from .._messages import Option

_LONGEST_LITERAL = 200


class Interface(NamedTuple):
    #: Puts a message in its words.
    word: Callable[[str], str]
    #: The call, from a cluster's name, its own file if it has one, and its own arguments of
    #: `~kalkayotl.ClusterDistance` and of the fit. Those replace any that the catalogue had.
    repeat: Callable[[str, str | None, list[Option], list[Option]], str]

    @classmethod
    def python(cls, table: Any, prior: Any, data: dict[str, Any], run: dict[str, Any]) -> Self:
        """For a catalogue that was given these arguments."""
        shared = [{k: f"{k}={_written(k, v)}" for k, v in each.items()} for each in (data, run)]
        whole = _written("table", table)
        priors = {str(k).strip(): k for k in prior} if isinstance(prior, Mapping) else {}

        def repeat(name: str, file: str | None, *own: list[Option]) -> str:
            for_data, for_run = (
                (each | {option.name: str(option) for option in options}).values()
                for each, options in zip(shared, own, strict=True)
            )
            family = (
                _written(f"prior[{priors[name]!r}]", prior[priors[name]])
                if priors
                else _written("prior", prior)
            )
            stars = ", ".join([repr(file) if file else whole, *for_data])
            return f"fit = ClusterDistance({stars}).fit({', '.join([family, *for_run])})"

        return cls(str, repeat)


def exactly(name: str, value: Any) -> Option:
    """An option that keeps every digit of a number, and every character of a name."""
    return Option(name, str(value), python=f"{name}={value!r}")


def shortest(path: Path) -> str:
    """Relative to the working folder, if it lies within that."""
    here = Path.cwd()
    return os.fspath(path.relative_to(here) if path.is_relative_to(here) else path)


def _written(name: str, value: Any) -> str:
    """A short literal as it is; anything else by the name of the argument that held it."""
    text = repr(os.fspath(value) if isinstance(value, os.PathLike) else value)
    with suppress(ValueError, SyntaxError):
        if len(text) <= _LONGEST_LITERAL:
            ast.literal_eval(text)
            return text
    return name
