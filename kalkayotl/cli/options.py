"""The library's arguments that several flags make together: the prior, the field and the tails."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from ..diagram.priors import DiagramRequest
from ..exceptions import InputError
from ..priors import ErrorTails, Field, GaussianMixture, Prior
from ..priors.registry import AUTO, intended_prior, is_auto, resolve_prior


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
