"""Prepares the interpreter for each tutorial that the build runs."""

import textwrap
import warnings
from typing import Any

from kalkayotl.exceptions import ConvergenceWarning, KalkayotlWarning


def before_each(*_: Any) -> None:
    """Fail on any warning but those about data and models, which the pages show."""
    warnings.simplefilter("error")
    warnings.simplefilter("always", KalkayotlWarning)
    warnings.simplefilter("error", ConvergenceWarning)
    warnings.formatwarning = _without_path


def _without_path(message: Any, category: type, *_: Any, **__: Any) -> str:
    return textwrap.fill(f"{category.__name__}: {message}", 100) + "\n"
