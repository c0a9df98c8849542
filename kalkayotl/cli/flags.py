"""The commands and their flags: how each flag is written, how it is read, and what it feeds."""

import argparse
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

from .._version import __version__
from . import values
from .values import setting

FAMILIES = ("gaussian", "king", "eff", "gmm", "robust", "king3d", "ellipsoid")
_VELOCITIES = "isotropic, anisotropic, linear or linear+anisotropic"
PASSWORD_VARIABLE = "KALKAYOTL_ARCHIVE_PASSWORD"
#: The unit of a length, which is pc, or mas with ``--space parallax``.
_LENGTH = "length"
_ONE_FIT, _FITS = ("fit", "catalog"), ("fit", "compare", "catalog")
_WRITERS = ("demo", *_FITS)
_READERS, _ONE_LIST = ("check", *_FITS), ("check", "fit", "compare")


class Flag(NamedTuple):
    #: As it is written, and then any other spellings.
    spellings: str
    #: A name for each word that follows the flag.
    words: str
    help: str
    #: Gives its value from those words, and from the `unit` of a bare number if there is one.
    read: Callable[..., Any] | None = None
    unit: str | None = None
    #: The group of keywords that the value joins, if not its section's. The keyword is the flag's
    #: name, without the group's where it begins with that.
    feeds: str | None = None
    #: The commands that take it, if not all of its section's.
    only: tuple[str, ...] = _READERS + _WRITERS
    #: Further keywords for argparse.
    parsing: dict[str, Any] | None = None


class Section(NamedTuple):
    """Flags that the help shows together."""

    title: str | None
    commands: tuple[str, ...]
    #: "reading" for `read_members`, "data" for `ClusterDistance`, "run" for its fit, or the part of
    #: the model that is made from the values. None if the command uses them itself.
    feeds: str | None
    flags: list[Flag]
    description: str | None = None


_REPEATED = {"action": "append"}
_SWITCH = {"action": "store_true"}
_ON_OR_OFF = {"action": argparse.BooleanOptionalAction}


def _among(*choices: str, default: str | None = None) -> dict[str, Any]:
    return {"choices": choices, "default": default}


# fmt: off
_SECTIONS = [
    Section(None, _READERS, None, [
        Flag("file", "FILE", "the member list: CSV, FITS, VOTable, ...", only=("check", "compare")),
        Flag("file", "FILE", "the member list or a raw field: CSV, FITS, VOTable, ...",
             only=("fit",), parsing={"nargs": "?"}),
        Flag("file", "FILE",
             "one table of all the clusters; or a folder or several files, one for each cluster",
             only=("catalog",), parsing={"nargs": "+"}),
    ]),
    Section(None, ("catalog",), None, [
        Flag("--by", "COLUMN", "the column that names the clusters (default: cluster)",
             parsing={"default": "cluster"}),
        Flag("--known", "FILE",
             "a row for each cluster with known values: its name, and any of metallicity, "
             "extinction, log_age and radial_velocity, each with an optional _error; its distance, "
             "pmra and pmdec, or ra and dec, are a hint"),
        Flag("--stars", "", "write the stars' distances too; needs --output", parsing=_SWITCH),
        Flag("--workers", "N", "local processes (default: one for each core)", int),
        Flag("--scheduler", "ADDRESS", "run on this Dask scheduler instead"),
    ]),
    Section(None, ("compare",), None, [
        Flag("--priors --prior", "FAMILY,...",
             "any families that `fit` takes (default: uniform,gaussian,king,eff,gmm)",
             values.names, parsing=_REPEATED),
        Flag("--velocity", "MODEL,...",
             f"compare models of the motions, among {_VELOCITIES} (default prior: robust)",
             values.velocities, feeds="run", parsing=_REPEATED),
        Flag("--method", "", "how to integrate (default: importance)",
             feeds="run", parsing=_among("importance", "nested")),
        Flag("--subsample", "N", "use N stars drawn at random, as the paper does",
             partial(values.whole_number, least=1)),
    ]),
    Section("what you know already, with --isochrones", _ONE_FIT, "diagram", [
        Flag("--isochrones", "GRID",
             "fit the colour-magnitude diagram too, for the age, extinction and masses: parsec, or "
             "a file or folder of PARSEC, MIST or BaSTI isochrones; may be repeated",
             lambda paths: paths if len(paths) > 1 else paths[0], parsing=_REPEATED),
        Flag("--log-age", "SETTING", "log10 of the age in years (default: inferred)", setting),
        Flag("--extinction", "SETTING", "A_V in mag (default: inferred)", setting),
        Flag("--metallicity", "SETTING", "[M/H] (default: inferred)", setting),
    ]),
    Section("output", _WRITERS, None, [
        Flag("--output -o", "DIR", "write the results in this folder"),
        Flag("--format", "", "of the tables (default: ecsv)",
             parsing=_among("ecsv", "csv", "fits", "vot", "html", "tex", "mrt", default="ecsv")),
        Flag("--plot-format", "", "of the figures (default: png)",
             only=("fit", "demo"), parsing=_among("png", "pdf", "svg", "none", default="png")),
        Flag("--interval", "P", "the probability in the tables' intervals (default: 0.95)",
             float, only=("demo", *_ONE_FIT), parsing={"default": 0.95}),
        Flag("--frame", "", "the axes of the table of kinematics (default: icrs)",
             only=("fit",), parsing=_among("icrs", "galactic", "sky", default="icrs")),
        Flag("--statistic", "", "a star's distance in its table (default: median)",
             only=("fit", "demo"), parsing=_among("median", "mean", "mode", default="median")),
        Flag("--verbose", "", "print every correction and nuisance parameter too",
             only=("fit",), parsing=_SWITCH),
        Flag("--overwrite", "", "replace earlier results", parsing=_SWITCH),
        Flag("--seed", "N", "the same seed gives the same result",
             partial(values.whole_number, least=0)),
        Flag("--quiet -q --no-progress", "", "show no progress", parsing=_SWITCH),
    ]),
    Section("stars from the Gaia archive, with --name or --query-cone", ("fit",), None, [
        Flag("--name", "NAME", "fetch a cluster that SIMBAD knows, in place of FILE: M67, NGC 2682",
             " ".join, parsing={"nargs": "+"}),
        Flag("--radius", "ANGLE", "of the cone for --name (default: from its size)", values.radius),
        Flag("--query-cone", "RA DEC RADIUS", "a cone, in degrees or with units", values.cone),
        Flag("--user", "NAME",
             f"sign in; the password is asked for, or read from ${PASSWORD_VARIABLE}"),
        Flag("--archive-url", "URL", "a TAP service with Gaia's tables (default: ESA's)",
             feeds="archive"),
        Flag("--simbad-url", "URL", "SIMBAD's TAP service (default: the one at CDS)",
             feeds="simbad"),
        Flag("--timeout", "SECONDS", "the longest wait for each query", float, feeds="waiting"),
    ],
        "The download is kept with the results, in --output or else in a folder named after it.\n"
        "A large cone is cut to the parallaxes and motions that members could have, going by\n"
        "SIMBAD or --hint-*. --parallax-range, --pmra-range and --pmdec-range replace those cuts.",
    ),
    Section("which cluster to look for in a raw field", ("fit",), "hint", [
        Flag("--hint-distance", "LENGTH", "its rough distance, in pc or with a unit",
             partial(values.quantity, strict=True), "pc"),
        Flag("--hint-motion", "PMRA PMDEC", "its proper motion, in mas/yr", values.motion),
        Flag("--hint-center", "RA DEC", "its centre", values.position),
    ]),
    Section("data and corrections", _READERS, "data", [
        Flag("--column", "ROLE=NAME",
             "the column for an archive name, as in parallax=Plx_1; may be repeated",
             values.columns, parsing={**_REPEATED, "dest": "columns", "default": []}),
        Flag("--cluster", "NAME", "which one, in a table of several", str.strip, only=_ONE_LIST),
        Flag("--by", "COLUMN", "the column that names those clusters", only=_ONE_LIST),
        Flag("--table", "NUMBER|NAME", "which table, in a file with several",
             values.number_or_word, feeds="reading"),
        Flag("--encoding", "ENCODING", "a text file's encoding (default: detected)",
             feeds="reading"),
        Flag("--release", "RELEASE", "dr2, edr3, dr3 or dr4 (default: read from the table)",
             parsing={"default": "auto"}),
        Flag("--zero-point", "VALUE",
             "subtracted from the parallaxes: mas, an angle such as -17uas, lindegren2021 or a "
             "column; 0 if they are corrected already, raw if they are not (default: the "
             "release's, allowing for both where the table does not show which)",
             partial(values.correction, none=0.0), parsing={"default": "auto"}),
        Flag("--raw-probability", "P",
             "the probability that they are uncorrected, as a catalogue gives it",
             float, only=_ONE_LIST),
        Flag("--covariance", "NAME",
             "lindegren2018, vasiliev2019, lindegren2021, vasiliev2021, maizapellaniz2021 or none "
             "(default: the release's)", values.correction, parsing={"default": "auto"}),
        Flag("--error-scale", "VALUE",
             "a factor on the errors: a number, elbadry2021, maizapellaniz2022, a column, infer or "
             "a hyper-prior (default: inferred by robust, else 1)",
             partial(values.correction, none=1.0)),
        Flag("--no-motion-corrections", "",
             "leave DR3's proper motions and radial velocities as they are",
             parsing={"action": "store_false", "dest": "motion_corrections", "default": None}),
        Flag("--min-membership", "P", "use only stars with at least this probability", float),
        Flag("--parallax-range", "LOW HIGH",
             "the list is cut to these parallaxes, in mas; none leaves a side open",
             values.limits, "mas"),
        Flag("--pmra-range", "LOW HIGH", "the list is cut to these values of pmra, in mas/yr",
             values.limits, "mas/yr"),
        Flag("--pmdec-range", "LOW HIGH", "the list is cut to these values of pmdec, in mas/yr",
             values.limits, "mas/yr"),
        Flag("--cone", "RA DEC RADIUS", "the list is cut to this cone, in degrees or with units",
             values.cone),
    ]),
    Section("the family and the motions (chosen for you by default)", _ONE_FIT, None, [
        Flag("--prior", "FAMILY",
             f"{', '.join(FAMILIES)} or another family; an unknown name lists them all (default: "
             "auto, which takes gaussian or robust as the list needs, and finds the cluster in a "
             "raw field)", parsing={"default": "auto"}),
        Flag("--velocity", "MODEL",
             f"the model of the motions: none, {_VELOCITIES} (default: isotropic, or none with a "
             "named family)", values.velocity, feeds="run"),
        Flag("--radial-velocity", "SETTING",
             'the cluster\'s, from elsewhere, in km/s: a value, or one such as "Normal(34, 0.5)"',
             setting, "km/s", feeds="run"),
    ]),
    Section("the family's parameters, field stars and outliers", _FITS, "prior", [
        Flag("--location", "SETTING", "the cluster's distance", setting, _LENGTH),
        Flag("--scale", "SETTING", "its size", setting, _LENGTH),
        Flag("--tidal-radius", "SETTING", "King's tidal radius, in units of the scale", setting),
        Flag("--gamma", "SETTING", "EFF's slope", setting),
        Flag("--degrees-of-freedom", "SETTING", "student3d's index", setting),
        Flag("--halo-fraction", "SETTING", "concentric's share of stars in the halo", setting),
        Flag("--halo-scale", "SETTING", "how many times larger that halo is", setting),
        Flag("--weights", "SETTING", "a mixture's weights", setting),
        Flag("--alpha", "SETTING", "the exponent alpha of ggd", setting),
        Flag("--beta", "SETTING", "the exponent beta of ggd", setting),
        Flag("--groups", "K",
             "search the list, and fit this many groups and a field together; or auto",
             values.number_or_word, feeds="run"),
        Flag("--components", "K", "a mixture's number of Gaussians (default: 2)", int),
        Flag("--center", "RA DEC", "fix a 3D family's centre on the sky", values.position),
        Flag("--axis-ratios", "E,N,OUT", "fix an ellipsoid's shape: east, north, outward", setting),
        Flag("--space", "", "what the family describes (default: distance)",
             feeds="run", parsing=_among("distance", "parallax")),
        Flag("--field", "", "allow for field stars among the members (default: only with robust)",
             feeds="run", parsing=_ON_OR_OFF),
        Flag("--field-fraction", "SETTING", "their share of the list; implies --field",
             setting, feeds="field"),
        Flag("--field-location", "SETTING", "their median distance; implies --field",
             setting, "pc", feeds="field"),
        Flag("--field-width", "SETTING", "their spread in ln(distance); implies --field",
             setting, feeds="field"),
        Flag("--use-membership", "",
             "take the table's probabilities as each star's prior; implies --field",
             feeds="field", parsing={**_SWITCH, "default": None}),
        Flag("--error-tails", "",
             "allow for members whose errors are far larger (default: only with robust)",
             feeds="data", parsing=_ON_OR_OFF),
        Flag("--tail-fraction", "SETTING", "their share of the members; implies --error-tails",
             setting, feeds="tail"),
        Flag("--tail-scale", "SETTING",
             "how many times larger their errors are; implies --error-tails",
             setting, feeds="tail"),
    ],
        "A SETTING is a value, which fixes the parameter (305, 2.5kpc), or a hyper-prior under\n"
        "which it is inferred: Normal(MEAN, STD), LogNormal(MEDIAN, SIGMA), Gamma(MEAN),\n"
        "Uniform(LOWER, UPPER), Beta(A, B), LogitNormal(MEAN, STD) or Dirichlet(A, ...). Bare\n"
        "lengths are in pc, or in mas with --space parallax. A mixture takes one setting, or a\n"
        'list: "130, auto". These flags, but for the tails\', make gaussian the default prior.',
    ),
    Section("sampling (automatic by default)", _ONE_FIT, "run", [
        Flag("--draws", "N", "draws for each chain", int),
        Flag("--tune", "N", "tuning steps for each chain", int),
        Flag("--chains", "N", "the number of chains", int),
        Flag("--cores", "N", "how many chains run at once", int, only=("fit",)),
        Flag("--target-accept", "P", "raise towards 1 against divergences", float),
        Flag("--sampler", "", "the implementation of NUTS", parsing=_among("nutpie", "pymc")),
        Flag("--parametrization", "",
             "integrate the stars out (default), or sample each as the paper does",
             parsing=_among("marginal", "central", "non-central")),
    ]),
]
# fmt: on
#: What most people need. The help lists these first, apart from their sections.
_USUAL = ("--isochrones", "--output", "--seed", "--name", "--zero-point", "--groups")
_OF_FILES = ("by", "cluster", "table", "encoding", "cone", "min_membership", "raw_probability")
#: For some arguments, the flags that would have no effect beside them.
_EXCLUDED = {
    "file": ("radius", "archive_url", "simbad_url", "timeout", "user"),
    "name": _OF_FILES,
    "query_cone": (*_OF_FILES, "radius"),
    "workers": ("scheduler",),
}
_OPERANDS = {
    "demo": "",
    "fit": "(FILE | --name NAME | --query-cone RA DEC RADIUS) ",
    "catalog": "(FILE --by COLUMN | FOLDER | FILE FILE ...) ",
}
_EXAMPLES = {
    None: """\
  kalkayotl demo
  kalkayotl fit --name "M 67" --isochrones parsec
  kalkayotl fit cone.fits --isochrones parsec --output results
  kalkayotl catalog fields/ --isochrones parsec --output survey
  kalkayotl check members.csv
  kalkayotl compare members.csv""",
    "demo": """\
  kalkayotl demo
  kalkayotl demo --seed 7 --output demo""",
    "check": """\
  kalkayotl check members.csv
  kalkayotl check members.tsv --column parallax=Plx_1 --min-membership 0.7""",
    "fit": """\
  kalkayotl fit --name "M 67"
  kalkayotl fit cone.fits --isochrones parsec --output results
  kalkayotl fit --query-cone 132.85 11.81 30arcmin --output m67
  kalkayotl fit members.csv --release dr2 --output results
  kalkayotl fit members.csv --velocity linear
  kalkayotl fit region.fits --groups auto
  kalkayotl fit cone.fits --hint-distance 1.2kpc
  kalkayotl fit members.csv --prior king --location "Normal(305, 30)" --tidal-radius 5
  kalkayotl fit members.csv --prior gmm --components 3
  kalkayotl fit cone.fits --prior king3d --field --cone 56.6 24.1 2 --parallax-range 5 none""",
    "compare": """\
  kalkayotl compare members.csv
  kalkayotl compare members.csv --priors gaussian,king,plummer --field
  kalkayotl compare members.csv --velocity isotropic,linear
  kalkayotl compare members.csv --subsample 100 --covariance none --method nested --seed 1""",
    "catalog": """\
  kalkayotl catalog clusters.fits --by Cluster
  kalkayotl catalog fields/ --isochrones parsec --known metallicities.csv --output survey
  kalkayotl catalog clusters.parquet --by Name --output results --stars --workers 8
  kalkayotl catalog clusters.parquet --by Name --output results --scheduler tcp://head:8786""",
}
_SUMMARIES = {
    "demo": "simulate a cluster, fit it, and print the result beside the truth",
    "fit": "find one cluster's members, distance, size, motion, age and mass",
    "catalog": "fit every cluster of a table or a folder, with a page on which to review them",
    "check": "say which columns, rows, release and corrections a fit would use",
    "compare": "rank prior families by their Bayesian evidence",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if re.search(r"unrecognized arguments:.* --?pass", message):
            # The message would repeat the password.
            message = "no flag takes a password; --user asks for it"
        self.exit(2, f"kalkayotl: error: {message}. See `{self.prog} --help`.\n")


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    """The command and its flags, whose values are still text. A mistake ends the program."""
    parser = _Parser(
        prog="kalkayotl",
        description="Members, distance, size, motion, age and mass of star clusters, from Gaia.",
        **_appearance(None),
    )
    parser.add_argument("--version", action="version", version=f"kalkayotl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _SUMMARIES.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            usage=f"%(prog)s {_OPERANDS.get(name, 'FILE ')}[options]",
            prog=f"kalkayotl {name}",
            **_appearance(name),
        )
        _add_flags(command, name)
    if not argv:
        parser.exit(2, parser.format_help())
    # Argparse would take -17uas or -inf for a flag; after a space they are values.
    arguments = parser.parse_args([re.sub(r"^(?=-(\.?\d|inf$))", " ", word) for word in argv])
    given = {name for name, value in vars(arguments).items() if value is not None}
    refuse = commands.choices[arguments.command].error
    if arguments.command == "fit" and len(given & {"file", "name", "query_cone"}) != 1:
        refuse("give one of FILE, --name and --query-cone")
    for name in given & set(_EXCLUDED):
        for other in sorted(given.intersection(_EXCLUDED[name])):
            refuse(
                f"--{other} does not go with --{name}".replace("_", "-").replace("--file", "FILE")
            )
    return arguments


def _appearance(command: str | None) -> dict[str, Any]:
    return {
        "epilog": f"examples:\n{_EXAMPLES[command]}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def _add_flags(parser: argparse.ArgumentParser, command: str) -> None:
    declared = {}
    for title, commands, feeds, flags, description in _SECTIONS:
        if command not in commands:
            continue
        group = parser.add_argument_group(title, description) if title else parser
        for flag in (each for each in flags if command in each.only):
            keywords: dict[str, Any] = {"help": flag.help, **(flag.parsing or {})}
            if words := tuple(flag.words.split()):
                keywords |= (
                    {"metavar": words, "nargs": len(words)} if words[1:] else {"metavar": words[0]}
                )
            if flag.read in (int, float):
                keywords["type"] = flag.read
            spellings = flag.spellings.split()
            place = parser if spellings[0] in _USUAL else group
            name = place.add_argument(*spellings, **keywords).dest
            declared[name] = flag._replace(feeds=flag.feeds or feeds)
    parser.set_defaults(flags=declared)


def _words(flag: Flag, value: Any) -> list[str]:
    """What gives a flag this value, as argparse read it."""
    spelled = flag.spellings.split()[0]
    if isinstance(value, bool):
        return [spelled if value or spelled.startswith("--no-") else f"--no-{spelled[2:]}"]
    words = [str(each).strip() for each in (value if isinstance(value, list) else [value])]
    is_repeated = (flag.parsing or {}).get("action") == "append"
    return [w for each in words for w in (spelled, each)] if is_repeated else [spelled, *words]


def read_values(arguments: argparse.Namespace) -> None:
    """Replace each flag's text by its value, and gather those given in ``keywords``, by group.

    ``typed`` keeps the words of those that bear on a fit, by the flags' names.
    """
    arguments.keywords, arguments.typed = defaultdict(dict), {}
    length = "mas" if getattr(arguments, "space", None) == "parallax" else "pc"
    for name, flag in arguments.flags.items():
        if (value := getattr(arguments, name)) is None:
            continue
        if (flag.feeds or name == "prior") and value != (flag.parsing or {}).get("default"):
            arguments.typed[name] = _words(flag, value)
        unit = [length if flag.unit == _LENGTH else flag.unit] if flag.unit else []
        try:
            value = flag.read(value, *unit) if flag.read else value
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentTypeError(f"{flag.spellings.split()[0]} {error}") from None
        setattr(arguments, name, value)
        arguments.keywords[flag.feeds][name.removeprefix(f"{flag.feeds}_")] = value
