"""The files that the command writes for one fit."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._glossary import OF_CLUSTERS, described
from .console import in_flags

if TYPE_CHECKING:
    from ..results import Fit

PAPER_TABLE = "paper_table"
_FIGURES = ("overview", "checks")


def possible_names(arguments: Namespace) -> list[str]:
    # A raw field has a motion without being asked, so that name must always be free.
    stems = ["cluster", PAPER_TABLE, "stars", "rejected", "kinematics"]
    stems += ["groups"] * (getattr(arguments, "groups", None) is not None)
    tables = [f"{stem}.{arguments.format}" for stem in stems]
    return ["fit.nc", *tables, "methods.txt", "references.bib", *_figure_names(arguments)]


def fit_files(fit: "Fit", arguments: Namespace, title: str) -> dict[str, Any]:
    """By file name, a table or a function that writes the file."""
    summary = fit.summary(arguments.interval)
    flags = ("model", "depth_is_upper_limit", "distance_is_lower_limit")
    tables = {"cluster": _with_columns(summary, flags)}
    if "parallax" in summary.meta:  # A Galactic prior has no cluster.
        tables[PAPER_TABLE] = fit.to_table()
    tables |= {
        "stars": fit.stars(arguments.statistic, arguments.interval),
        "rejected": fit.rejected,
    }
    if "groups" in fit.settings:
        tables["groups"] = fit.groups()
    if fit.settings.get("velocity"):
        motion = fit.kinematics(arguments.frame, arguments.interval)
        tables["kinematics"] = _with_columns(motion, [n for n in motion.meta if n != "interval"])
    return {
        "fit.nc": fit.write,
        **{f"{stem}.{arguments.format}": table for stem, table in tables.items()},
        "methods.txt": lambda path: path.write_text(fit.methods() + "\n", "utf-8"),
        "references.bib": lambda path: path.write_text(fit.bibtex(), "utf-8"),
        **{name: partial(_write_figure, fit, title) for name in _figure_names(arguments)},
    }


def _figure_names(arguments: Namespace) -> list[str]:
    suffix = arguments.plot_format
    return [f"{stem}.{suffix}" for stem in _FIGURES if suffix != "none"]


def _with_columns(table: Any, keys: Any) -> Any:
    """Not every format keeps a table's metadata."""
    for key in keys:
        table[key] = table.meta[key]
    return described(table, OF_CLUSTERS)


def _write_figure(fit: "Fit", title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    from .. import plots

    figure = getattr(plots, path.stem)(fit, title=title, figure=Figure())
    for line in figure.axes[0].texts[bool(title) :]:
        line.set_text(in_flags(line.get_text()))
    figure.savefig(path, dpi=150)
