"""The study's figures."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy import stats

from kalkayotl import Fit, plots
from kalkayotl.priors.registry import PAPER_FAMILIES

from .calibration import HYPER_PRIORS
from .default_tables import offsets
from .paper import INDEPENDENT, SINGLE_FAMILIES, SOLID_FAMILIES
from .study import calibrated_parameters, scores, star_scores
from .tables import finished, naive_scores, rms, select

_BLUE, _ORANGE, _GREEN, _PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
_RANK_BINS = 10


def ranks(fits: pd.DataFrame) -> Figure:
    families = {name: select(fits, family=name) for name in HYPER_PRIORS}
    panels = {name: calibrated_parameters(own) for name, own in families.items() if len(own)}
    columns = max(map(len, panels.values()))
    figure = Figure(figsize=(1.15 * columns + 0.5, 0.85 * len(panels) + 0.5), layout="constrained")
    grid = figure.subplots(len(panels), columns, squeeze=False)
    for row, (family, names) in zip(grid, panels.items(), strict=True):
        for axes, name in zip(row, names, strict=False):
            rank = scores(families[family], name)["rank"].dropna()
            axes.axhspan(*stats.binom(len(rank), 1 / _RANK_BINS).interval(0.99), color="0.85")
            axes.hist(rank, _RANK_BINS, range=(0, 1), histtype="step", color=_BLUE, linewidth=1.5)
            axes.set(xlim=(0, 1), ylim=(0, 2.2 * max(len(rank), 1) / _RANK_BINS))
            axes.set(xticks=[], yticks=[])
            axes.set_title(name, fontsize=8, pad=2)
        row[0].set_ylabel(family, fontsize=8)
        for axes in row[len(names) :]:
            axes.set_visible(False)
    figure.supxlabel("rank of the truth among the posterior draws, from 0 to 1", fontsize=10)
    return figure


def _trend(column: Any, table: pd.DataFrame, distance: pd.Series, **style: Any) -> None:
    groups = table.groupby(distance)
    error = groups["rms" if "rms" in table else "error"].apply(rms)
    curves = error, groups["width"].median(), groups["covered"].mean()
    for axes, curve in zip(column, curves, strict=True):
        axes.plot(curve.index, 100 * curve, marker="o", markersize=3, **style)


def _three_rows(titles: list[str]) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3 * len(titles) + 0.5, 7), layout="constrained")
    grid = figure.subplots(3, len(titles), sharex=True, squeeze=False)
    for axes, label in zip(grid[:, 0], ("rms error", "uncertainty", "coverage"), strict=True):
        axes.set_ylabel(f"{label} (%)")
    for (error, width, coverage), title in zip(grid.T, titles, strict=True):
        error.set(title=title, xscale="log", yscale="log")
        width.set(yscale="log")
        for axis in (error.yaxis, width.yaxis, coverage.xaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
        coverage.set(xlabel="distance (pc)", ylim=(-3, 103))
        coverage.axhline(95, color="0.6", linewidth=0.8)
    return figure, grid.T


def _legend(figure: Figure, axes: Axes, columns: int) -> Figure:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=columns)
    return figure


def accuracy(fits: pd.DataFrame) -> Figure:
    figure, columns = _three_rows(["cluster distance", "scale", "star distances"])
    for label, color, line, wanted in (
        ("DR2", _ORANGE, "-", ("dr2", "default", SINGLE_FAMILIES)),
        ("DR2, correlations ignored", _ORANGE, "--", ("dr2", INDEPENDENT, SINGLE_FAMILIES)),
        ("DR3", _BLUE, "-", ("dr3", "default", SINGLE_FAMILIES)),
        ("DR3, 3D families", _GREEN, "-", ("dr3", "default", SOLID_FAMILIES)),
    ):
        own = select(fits, release=wanted[0], variant=wanted[1], family=wanted[2])
        tables = scores(own, "distance"), scores(own, "scale"), star_scores(own)
        for column, table in zip(columns, tables, strict=True):
            _trend(column, table, own["distance"], label=label, color=color, linestyle=line)
    return _legend(figure, columns[0][0], 4)


def against_naive(fits: pd.DataFrame) -> Figure:
    """The fitted distance beside the naive estimates."""
    figure, columns = _three_rows(["DR2 errors", "DR3 errors"])
    for column, release in zip(columns, ("dr2", "dr3"), strict=True):
        own = finished(select(fits, release=release, variant="default", family=PAPER_FAMILIES))
        for label, color, table in (
            ("fit", _BLUE, scores(own, "distance")),
            ("inverse mean parallax", _ORANGE, naive_scores(own, "arithmetic")),
            ("inverse weighted mean", _PINK, naive_scores(own, "weighted")),
        ):
            _trend(column, table, own["distance"], label=label, color=color)
    return _legend(figure, columns[0][0], 3)


def star_errors(fits: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9.5, 5.5), layout="constrained")
    by_variant = {fit.variant: fit for fit in finished(fits).itertuples()}
    variants = [name for name in (*PAPER_FAMILIES, f"edsd {INDEPENDENT}") if name in by_variant]
    points = None
    for axes, variant in zip(figure.subplots(2, 3, sharex=True).flat, variants, strict=False):
        stars = pd.DataFrame(by_variant[variant].every_star)
        offset, error = stars["truth"] - 500, stars["estimate"] - stars["truth"]
        style = {"s": 6, "norm": "log", "vmin": 0.01, "vmax": 1}
        points = axes.scatter(offset, error, c=stars["relative_error"], **style)
        axes.axline((0, 0), slope=-1, color="0.4", linestyle="--", linewidth=0.8)
        axes.set_title(f"{variant}: r = {np.corrcoef(offset, error)[0, 1]:+.2f}", fontsize=10)
        axes.set_ylim(np.array([-1, 1]) * (200 if variant.startswith("edsd") else 40))
    if points is not None:
        figure.colorbar(points, ax=figure.axes, label="parallax error / parallax")
    figure.supxlabel("true distance − cluster distance (pc)", fontsize=10)
    figure.supylabel("estimated − true distance (pc)", fontsize=10)
    return figure


def catalogue(fits: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    row = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, prior, color in zip(row, ("gaussian", "auto"), (_ORANGE, _BLUE), strict=True):
        own = finished(select(fits, variant=prior))
        error = 100 * own["sigma"] / own["published"]
        axes.axhspan(-1, 1, color="0.9")
        axes.errorbar(own["published"], 100 * offsets(own), error, fmt=".", color=color, lw=0.5)
        axes.set(title=f'prior="{prior}"', xscale="log", xlabel="published distance (pc)")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    row[0].set_ylabel("fitted − published (%)")
    return figure


def front_page(fit: Fit) -> Figure:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    plots.sky(fit, color="group", ax=left)
    plots.proper_motions(fit, ax=middle)
    plots.color_magnitude(fit, ax=right)
    return figure


def write_gallery(fits: pd.DataFrame, folder: Path) -> None:
    for case in fits.itertuples():
        fit = Fit.read(case.saved)
        page = plots.overview(fit, title=case.cluster, figure=Figure())
        page.savefig(folder / f"real_{case.variant}.png", dpi=100)
        if case.variant == "raw":
            front_page(fit).savefig(folder / "front_page.png", dpi=100)
            (folder / "front_page.txt").write_text(f"{fit}\n", encoding="utf-8")
