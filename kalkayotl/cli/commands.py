"""The commands that fit: what each asks of the library, and the files that it writes."""

import os
import re
import shlex
from argparse import Namespace
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from .._glossary import OF_CLUSTERS, described
from .._messages import Message, Option, message_of
from ..catalog import fit_catalog
from ..catalog.page import page_path
from ..catalog.repeating import Interface
from ..catalog.sources import Files
from ..catalog.store import records_folder
from ..diagram.request import DiagramRequest
from ..estimator import ClusterDistance
from ..exceptions import InputError, NoClusterError
from ..members.files.cds import descriptions_beside
from ..priors import ErrorTails, Field, Gaussian, GaussianMixture, Prior
from ..priors.registry import AUTO, PAPER_FAMILIES, intended_prior, is_auto, resolve_prior
from ..results import Fit
from ..results.estimates import check_interval
from ..simulation import simulate_cluster
from . import display
from .check import members
from .console import Console, in_flags
from .output import Contents, OutputFolder

_DEMO_STARS, _DEMO_SEED = 300, 1
_DEMO_TRUTH = {"location": 300 * u.pc, "scale": 5 * u.pc}
#: Always FITS, whatever the results' format: it keeps every digit, and is quick for a large cone.
_DOWNLOAD = "gaia.fits"


def fit(arguments: Namespace, terminal: Console) -> int:
    run, data = fit_options(arguments), data_options(arguments)
    run["hint"] = list(arguments.keywords["hint"].values()) or None
    is_download = arguments.file is None
    if is_download and arguments.output is None:
        arguments.output = _folder_name(arguments)
    with _fit_folder(arguments, [_DOWNLOAD] if is_download else []) as folder:
        if folder and is_download:
            from .download import fetch

            keep = partial(folder.keep, _DOWNLOAD)
            stars, title, origin = fetch(arguments, data, run, keep, terminal)
        else:
            stars, origin = members(arguments), ""
            title = arguments.cluster or Path(arguments.file).name
        try:
            result = ClusterDistance(stars, **data).fit(**run)
        except NoClusterError as error:
            raise NoClusterError(origin + message_of(error)) from None
        terminal.show(result.details() if arguments.verbose else result)
        if folder:
            terminal.tell(folder.write(_fit_files(result, arguments, title)))
    return 0


def _folder_name(arguments: Namespace) -> str:
    """Where a download goes without ``--output``: what was typed, made safe as a folder's name."""
    if arguments.query_cone is None:
        return _safe_name(arguments.name)
    center, radius = arguments.query_cone
    return f"cone_{center.ra.deg:g}_{center.dec.deg:+g}_{radius.to_value(u.deg):g}"


def _safe_name(name: str) -> str:
    return re.sub(r"\W+", "_", name).strip("_")[:60] or "cluster"


def demo(arguments: Namespace, terminal: Console) -> int:
    name = f"members.{arguments.format}"
    seed = _DEMO_SEED if arguments.seed is None else arguments.seed
    with _fit_folder(arguments, [name]) as folder:
        terminal.tell(
            f"Fitting {_DEMO_STARS} simulated stars with Gaia DR3's errors. The first run "
            "compiles the model, and later ones are quicker.",
            is_progress=True,
        )
        stars = simulate_cluster(Gaussian(**_DEMO_TRUTH), _DEMO_STARS, seed=seed)
        result = ClusterDistance(stars).fit("gaussian", seed=seed, progress=not arguments.quiet)
        terminal.show(display.beside_the_truth(result, _DEMO_TRUTH, stars))
        if folder:
            files = _fit_files(result, arguments, title="A simulated cluster")
            terminal.tell(folder.write(files | {name: stars}))
    return 0


def compare(arguments: Namespace, terminal: Console) -> int:
    name = f"comparison.{arguments.format}"
    default = ["robust"] if arguments.velocity else PAPER_FAMILIES
    families = priors(arguments.priors or default, arguments)
    run, data = run_options(arguments), data_options(arguments)
    with _folder(arguments, [name]) as folder:
        cluster = ClusterDistance(members(arguments), **data)
        if arguments.subsample is not None:
            cluster = cluster.subsample(arguments.subsample, seed=arguments.seed)
        table = cluster.compare(families, **run)
        terminal.show(display.comparison_text(table))
        failed = not np.isfinite(table["log_evidence"]).any()
        _save(folder, {name: table}, terminal, failed=failed)
    return int(failed)


def catalog(arguments: Namespace, terminal: Console) -> int:
    paths, output = arguments.file, arguments.output
    files = Files.of(paths if len(paths) > 1 else paths[0], **arguments.keywords["reading"])
    arguments.file = None if files else paths[0]
    if output and any(_same_folder(path, output) for path in paths):
        raise InputError(
            "--output is the folder of the clusters, so the results would be taken for clusters "
            "in the next run. Choose another --output."
        )
    if arguments.stars and output is None:
        raise InputError("--stars needs --output, the folder to write their table in.")
    stems = ("clusters", "stars", "paper_table")
    names = [f"{stem}.{arguments.format}" for stem in stems[: 1 + arguments.stars]]
    for_paper = ["paper_table.tex"] if arguments.format == "tex" else []
    # Running a catalogue again is how it resumes, so its own tables may be replaced.
    resumes = stems if output and records_folder(output).is_dir() else ()
    settings = data_options(arguments) | fit_options(arguments)
    inputs = [*(files.paths if files else ()), *map(Path, filter(None, [arguments.known]))]
    with _folder(arguments, names + for_paper, resumes, inputs) as folder:
        result = fit_catalog(
            files or members(arguments),
            arguments.by,
            known=arguments.known,
            stars=arguments.stars,
            interval=arguments.interval,
            output=folder and folder.path,
            workers=arguments.workers,
            client=arguments.scheduler,
            _interface=Interface(in_flags, partial(_repeating_command, arguments)),
            **settings,
        )
        tables = result if isinstance(result, tuple) else (result,)
        clusters = tables[0]
        terminal.show(display.catalog_text(clusters, clusters._messages["status"]))
        failed = all(status.startswith("failed") for status in clusters["status"])
        contents = dict(zip(names, tables, strict=True))
        if "distance_error" in clusters.colnames:
            contents |= dict.fromkeys(for_paper, partial(clusters.write, journal=True))
        _save(folder, contents, terminal, failed=failed)
        if folder and not failed:
            page = Path(output, page_path(folder.path).name)
            terminal.tell(f"To review the fits, open {page} in a browser.")
    return int(failed)


def _repeating_command(
    arguments: Namespace, name: str, file: str | None, data: list[Option], run: list[Option]
) -> str:
    """``kalkayotl fit`` for one cluster of a catalogue."""
    own, file = {option.name: option for option in data + run}, file or arguments.file
    shared = [word for key, words in arguments.typed.items() if key not in own for word in words]
    start = ["kalkayotl", "fit", os.path.join(".", file) if file.startswith("-") else file]
    options = [*own.values(), Option("output", _safe_name(name))]
    return " ".join([shlex.join(start + shared), in_flags(Message.of(options, " "))])


def _same_folder(path: str, output: str) -> bool:
    path, output = (os.path.realpath(os.path.expanduser(each)) for each in (path, output))
    return path == output and os.path.isdir(path)


def _save(folder: OutputFolder | None, files: Contents, terminal: Console, *, failed: bool) -> None:
    if folder and failed and folder.earlier_results():
        terminal.tell("Nothing could be fitted, so the earlier results are left as they were.")
    elif folder:
        terminal.tell(folder.write(files))


def _folder(
    arguments: Namespace,
    names: list[str],
    resumes: tuple[str, ...] = (),
    inputs: Sequence[Path] = (),
) -> AbstractContextManager[OutputFolder | None]:
    if arguments.output is None:
        return nullcontext()
    if file := getattr(arguments, "file", None):
        path = Path(os.path.expanduser(file))
        inputs = [*inputs, path, *(path.parent / readme for readme in descriptions_beside(path))]
    return OutputFolder(
        arguments.output, names, overwrite=arguments.overwrite, inputs=inputs, resumes=resumes
    )


def _fit_folder(
    arguments: Namespace, more: list[str]
) -> AbstractContextManager[OutputFolder | None]:
    """The folder for one fit, checked for every name that its files may have."""
    check_interval(arguments.interval)
    # A raw field has a motion without being asked, so that name must always be free.
    stems = ["cluster", "paper_table", "stars", "rejected", "kinematics"]
    if "groups" in arguments.keywords["run"]:
        stems.append("groups")
    tables = [f"{stem}.{arguments.format}" for stem in stems]
    others = ["methods.txt", "references.bib", *_figure_names(arguments), *more]
    return _folder(arguments, ["fit.nc", *tables, *others])


def _fit_files(fit: Fit, arguments: Namespace, title: str) -> dict[str, Any]:
    """By file name, a table or a function that writes the file."""
    summary = fit.summary(arguments.interval)
    flags = ("model", "depth_is_upper_limit", "distance_is_lower_limit")
    tables = {"cluster": _with_columns(summary, flags)}
    if "parallax" in summary.meta:  # A Galactic prior has no cluster.
        tables["paper_table"] = fit.to_table()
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
    return [] if suffix == "none" else [f"overview.{suffix}", f"checks.{suffix}"]


def _with_columns(table: Any, keys: Any) -> Any:
    """Not every format keeps a table's metadata."""
    for key in keys:
        table[key] = table.meta[key]
    return described(table, OF_CLUSTERS)


def _write_figure(fit: Fit, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    from .. import plots

    figure = getattr(plots.Page, path.stem)(fit).draw(title, Figure(dpi=150), in_flags)
    if path.suffix == ".png" and (engine := figure.get_layout_engine()):
        # Left to savefig, the layout would cost a whole further drawing.
        engine.execute(figure)
        figure.set_layout_engine(None)
    quick = {"pil_kwargs": {"compress_level": 3}} if path.suffix == ".png" else {}
    figure.savefig(path, dpi=figure.dpi, **quick)


def data_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `~kalkayotl.ClusterDistance`."""
    # Saved catalogues have these defaults in their fingerprints.
    data = {"error_scale": None, "min_membership": None} | arguments.keywords["data"]
    if tails := arguments.keywords["tail"]:
        if arguments.error_tails is False:
            raise InputError(f"--tail-{min(tails)} does not go with --no-error-tails.")
        data["error_tails"] = ErrorTails(**tails)
    return data


def run_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of a fit or a comparison, other than the priors and the hint."""
    given = arguments.keywords["run"] | arguments.keywords["diagram"]
    if field := arguments.keywords["field"]:
        if arguments.field is False:
            raise InputError("The other flags about field stars do not go with --no-field.")
        given["field"] = Field(**field)
    # The grid is read at once, so that a fault in it costs no download.
    if diagram := DiagramRequest.of(**arguments.keywords["diagram"]):
        given["isochrones"] = diagram.isochrones
    given = {name: value for name, value in given.items() if value is not None}
    return given | {"seed": arguments.seed, "progress": not arguments.quiet}


def fit_options(arguments: Namespace) -> dict[str, Any]:
    """The `run_options` with the one prior, which is "auto" only if no flag shapes the model."""
    run, is_shaped = run_options(arguments), bool(arguments.keywords["prior"])
    name = intended_prior(None if is_shaped and is_auto(arguments.prior) else arguments.prior, run)
    if is_auto(name) and not is_shaped:
        return run | {"prior": AUTO}
    (prior,) = priors(["robust" if is_auto(name) else name], arguments)
    # Spelled out, since saved catalogues have these too in their fingerprints.
    is_plain = prior.name != "robust" and "groups" not in run
    return ({"field": False, "space": "distance"} if is_plain else {}) | run | {"prior": prior}


def priors(names: Sequence[str], arguments: Namespace) -> list[Prior]:
    """The families, each with those of the model's flags that it has a parameter for."""
    settings = arguments.keywords["prior"]
    families, unused = [], set(settings)
    for family in map(resolve_prior, names):
        takes = {*family.parameters, *["components"] * isinstance(family, GaussianMixture)}
        families.append(family.with_parameters(**{k: settings[k] for k in takes & set(settings)}))
        unused -= takes
    if unused:
        raise InputError(
            f"--{min(unused).replace('_', '-')} is not a parameter of {' or '.join(names)}. "
            "Choose a family that has it with --prior, or leave it out."
        )
    return families
