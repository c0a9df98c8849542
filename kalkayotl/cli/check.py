"""``kalkayotl check``. It has a module of its own, which loads no model, so that it is quick."""

import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

from ..exceptions import DataWarning
from ..hyperpriors import HyperPrior
from ..members import describe, prepare_measurements, read_members
from ..members.files.progress import working
from .console import Console, in_flags


def check(arguments: Namespace, terminal: Console) -> int:
    data, scale = arguments.keywords["data"], arguments.error_scale
    is_inferred = isinstance(scale, HyperPrior) or str(scale).lower() == "infer"
    with (
        warnings.catch_warnings(action="ignore", category=DataWarning),
        working("Checking the stars"),
    ):
        # The description holds every warning.
        stars = prepare_measurements(
            members(arguments), **data | ({"error_scale": 1.0} if is_inferred else {})
        )
    if is_inferred:
        stars = replace(stars, provenance=stars.provenance | {"error_scale": "inferred"})
    terminal.show(describe(stars, in_flags))
    return 0


def members(arguments: Namespace) -> Any:
    """The member list, as a path unless reading it needs options."""
    if reading := arguments.keywords["reading"]:
        return read_members(arguments.file, by=getattr(arguments, "by", None), **reading)
    return arguments.file
