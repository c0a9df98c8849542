"""What each command does. Each imports only what it needs, so that ``check`` stays quick."""

import os
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from ..exceptions import DataWarning, InputError, NoClusterError
from ..members import describe, prepare_measurements
from ..members.files.cds import descriptions_beside
from ..members.files.progress import working
from . import download, options
from .console import Console, in_flags
from .display import aligned, catalog_text, comparison_text, fit_text
from .fit_files import PAPER_TABLE, fit_files, possible_names
from .output import Contents, OutputFolder
from .values import is_hyperprior

if TYPE_CHECKING:
    from ..estimator import ClusterDistance
    from ..results import Fit

_CLUSTERS_WARNED_ABOUT = 20
_DEMO_STARS, _DEMO_SEED = 300, 1
_DEMO_TRUTH = {"location": 300 * u.pc, "scale": 5 * u.pc}


def check(arguments: Namespace, terminal: Console) -> int:
    data = options.data_options(arguments)
    scale = arguments.error_scale or "1"
    inferred = scale.lower() == "infer" or is_hyperprior(scale)
    if inferred or data["error_scale"] is None:
        data["error_scale"] = 1.0
    with warnings.catch_warnings(), working("Checking the stars"):
        # The description holds every one of them.
        warnings.simplefilter("ignore", DataWarning)
        measurements = prepare_measurements(options.members(arguments), **data)
    provenance = dict(measurements.provenance)
    provenance["notes"] = [in_flags(note) for note in provenance["notes"]]
    if inferred:
        provenance["error_scale"] = "inferred"
    terminal.show(fit_text(describe(replace(measurements, provenance=provenance))))
    return 0


def fit(arguments: Namespace, terminal: Console) -> int:
    if arguments.file is None and arguments.output is None:
        arguments.output = download.folder_name(arguments)
    prior, hint = options.prior(arguments), options.hint(arguments)
    run, data = options.run_options(arguments, prior), options.data_options(arguments)
    origin = ""
    with _fit_folder(arguments, *[download.FILE_NAME] * (arguments.file is None)) as folder:
        if folder and arguments.file is None:
            fetched = download.fetch(
                arguments, folder, terminal, hint=hint, searched=prior == "auto" or "groups" in run
            )
            members, title = fetched.stars, fetched.title
            hint, origin = fetched.hint, fetched.origin
            data |= fetched.selection
        else:
            members, title = options.members(arguments), Path(arguments.file).name
        try:
            result = _cluster(members, data).fit(prior, hint=hint or None, **run)
        except NoClusterError as error:
            raise NoClusterError(f"{origin}{error}") from None
        terminal.show(fit_text(str(result)))
        if folder:
            terminal.tell(folder.write(fit_files(result, arguments, title)))
    return 0


def demo(arguments: Namespace, terminal: Console) -> int:
    from ..priors import Gaussian
    from ..simulation import simulate_cluster

    members_name = f"members.{arguments.format}"
    seed = options.seed(arguments, default=_DEMO_SEED)
    with _fit_folder(arguments, members_name) as folder:
        if not arguments.quiet:
            terminal.tell(
                f"Fitting {_DEMO_STARS} simulated stars with Gaia DR3's errors. The first run "
                "compiles the model, and later ones are quicker."
            )
        members = simulate_cluster(Gaussian(**_DEMO_TRUTH), _DEMO_STARS, seed=seed)
        result = _cluster(members, {}).fit("gaussian", seed=seed, progress=not arguments.quiet)
        terminal.show(_beside_the_truth(result, members))
        if folder:
            files = fit_files(result, arguments, title="A simulated cluster")
            terminal.tell(folder.write(files | {members_name: members}))
    return 0


def _beside_the_truth(result: "Fit", members: Any) -> str:
    from ..results.rounding import estimate

    rows = [
        [label, f"{truth:g}", estimate(result.samples[name].to_value(u.pc), "pc")]
        for label, (name, truth) in zip(("distance", "size"), _DEMO_TRUTH.items(), strict=True)
    ]
    stars = result.stars()
    true = members["true_distance"][stars["row"]]
    covered = np.mean((stars["distance_lower"] <= true) & (true <= stars["distance_upper"]))
    return (
        f"{result}\n\n{aligned(['', 'truth', 'inferred'], rows)}\n\n"
        f"{covered:.0%} of the stars have their true distance within their 95% interval."
    )


def compare(arguments: Namespace, terminal: Console) -> int:
    from ..priors.registry import PAPER_FAMILIES

    name = f"comparison.{arguments.format}"
    default = ["robust"] if arguments.velocity else PAPER_FAMILIES
    names = " ".join(arguments.priors or default).replace(",", " ").split()
    if not names:
        raise InputError("--priors needs at least one family, as in --priors gaussian,king.")
    if arguments.subsample is not None and arguments.subsample < 1:
        raise InputError(f"--subsample must be 1 or more, not {arguments.subsample}.")
    priors = options.priors(names, arguments)
    run = options.run_options(arguments)
    data = options.data_options(arguments)
    with _folder(arguments, [name]) as folder:
        cluster = _cluster(options.members(arguments), data)
        if arguments.subsample is not None:
            cluster = cluster.subsample(arguments.subsample, seed=arguments.seed)
        table = cluster.compare(priors, **run)
        terminal.show(comparison_text(table))
        failed = not np.isfinite(table["log_evidence"]).any()
        _save(folder, {name: table}, terminal, failed=failed)
    return int(failed)


def catalog(arguments: Namespace, terminal: Console) -> int:
    from ..catalog import fit_catalog
    from ..catalog.of_files import Files
    from ..catalog.store import has_records

    paths = arguments.file
    files = Files.of(paths if len(paths) > 1 else paths[0], **options.reading(arguments))
    arguments.file = None if files else paths[0]
    if arguments.output and any(_same_folder(path, arguments.output) for path in paths):
        raise InputError(
            "--output is the folder of the clusters, so the results would be taken for clusters "
            "in the next run. Choose another --output."
        )
    if arguments.stars and arguments.output is None:
        raise InputError("--stars needs --output, the folder to write their table in.")
    stems = ("clusters", "stars")
    names = [f"{stem}.{arguments.format}" for stem in stems[: 1 + arguments.stars]]
    for_paper = [f"{PAPER_TABLE}.tex"] * (arguments.format == "tex")
    # Running a catalogue again is how it resumes, so its own tables may be replaced.
    inputs = files.paths if files else ()
    resuming = arguments.output and has_records(arguments.output, inputs)
    prior = options.prior(arguments)
    settings = options.data_options(arguments) | options.run_options(arguments, prior)
    with _folder(
        arguments, names + for_paper, (*stems, PAPER_TABLE) * bool(resuming), inputs
    ) as folder:
        result = fit_catalog(
            files or options.members(arguments),
            arguments.by,
            prior=prior,
            stars=arguments.stars,
            interval=arguments.interval,
            output=folder and folder.path,
            workers=arguments.workers,
            client=arguments.scheduler,
            **settings,
        )
        tables = result if isinstance(result, tuple) else (result,)
        _repeat_warnings(tables[0], terminal)
        terminal.show(catalog_text(tables[0]))
        failed = all(status.startswith("failed") for status in tables[0]["status"])
        contents = dict(zip(names, tables, strict=True))
        if "distance_error" in tables[0].colnames:
            contents |= dict.fromkeys(for_paper, partial(tables[0].write, journal=True))
        _save(folder, contents, terminal, failed=failed)
    return int(failed)


def _same_folder(path: str, output: str) -> bool:
    path, output = (os.path.realpath(os.path.expanduser(each)) for each in (path, output))
    return path == output and os.path.isdir(path)


def _repeat_warnings(clusters: Any, terminal: Console) -> None:
    warned = [row for row in clusters if row["warnings"]]
    for row in warned[:_CLUSTERS_WARNED_ABOUT]:
        terminal.complain("warning", f"{row[0]}: {row['warnings']}")
    if len(warned) > _CLUSTERS_WARNED_ABOUT:
        terminal.complain("warning", "The other clusters' warnings are in the table of --output.")


def _save(folder: OutputFolder | None, files: Contents, terminal: Console, *, failed: bool) -> None:
    if folder and failed and folder.has_results():
        terminal.tell("Nothing could be fitted, so the earlier results are left as they were.")
    elif folder:
        terminal.tell(folder.write(files))


def _cluster(members: Any, data: dict[str, Any]) -> "ClusterDistance":
    from ..estimator import ClusterDistance

    return ClusterDistance(members, **data)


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
        inputs = [path, *(path.parent / readme for readme in descriptions_beside(path))]
    return OutputFolder(
        arguments.output, names, overwrite=arguments.overwrite, inputs=inputs, resumes=resumes
    )


def _fit_folder(arguments: Namespace, *more: str) -> AbstractContextManager[OutputFolder | None]:
    from ..results.statistics import check_interval

    check_interval(arguments.interval)
    return _folder(arguments, [*possible_names(arguments), *more])


COMMANDS: dict[str, Callable[[Namespace, Console], int]] = {
    command.__name__: command for command in (demo, check, fit, compare, catalog)
}
