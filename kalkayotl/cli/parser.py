"""The commands and their flags. Values stay text here, so that ``--help`` needs no import."""

import argparse
import re
from collections.abc import Sequence
from typing import NoReturn

from .._version import __version__

FAMILIES = (
    "uniform", "gaussian", "king", "eff", "cauchy", "plummer", "gmm", "edsd", "ggd",
    "gaussian3d", "plummer3d", "king3d", "ellipsoid", "student3d", "concentric", "robust",
)  # fmt: skip
_VELOCITIES = "isotropic, anisotropic, linear or linear+anisotropic"
PASSWORD_VARIABLE = "KALKAYOTL_ARCHIVE_PASSWORD"
TABLE_FORMATS = ("ecsv", "csv", "fits", "vot", "html", "tex", "mrt")

_EXAMPLES = {
    None: """\
  kalkayotl demo
  kalkayotl fit --name "M 67"
  kalkayotl check members.csv
  kalkayotl fit members.csv --release dr3 --output results
  kalkayotl compare members.csv
  kalkayotl catalog clusters.fits --by Cluster --output results""",
    "demo": """\
  kalkayotl demo
  kalkayotl demo --seed 7 --output demo""",
    "check": """\
  kalkayotl check members.csv
  kalkayotl check members.tsv --column parallax=Plx_1 --min-membership 0.7""",
    "fit": """\
  kalkayotl fit --name "M 67"
  kalkayotl fit --query-cone 132.85 11.81 30arcmin --output m67
  kalkayotl fit members.csv --release dr2 --output results
  kalkayotl fit members.csv --velocity linear
  kalkayotl fit region.fits --groups auto
  kalkayotl fit cone.fits --isochrones parsec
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
  kalkayotl catalog fields/ --output results
  kalkayotl catalog clusters.parquet --by Name --output results --stars --workers 8
  kalkayotl catalog clusters.parquet --by Name --output results --scheduler tcp://head:8786""",
}
_SUMMARIES = {
    "demo": "simulate a cluster, fit it, and print the result beside the truth",
    "check": "say which columns, rows, release and corrections a fit would use",
    "fit": "infer the distance, size and motion of one cluster, and of its stars",
    "compare": "rank prior families by their Bayesian evidence",
    "catalog": "fit every cluster of a table, or of a folder of files",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if re.search(r"unrecognized arguments:.* --?pass", message):
            # The message would repeat the password.
            message = "no flag takes a password; --user asks for it"
        self.exit(2, f"kalkayotl: error: {message}. See `{self.prog} --help`.\n")


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = build_parser()
    if not argv:
        parser.exit(2, parser.format_help())
    # Argparse would take -17uas or -inf for a flag; after a space they are values.
    arguments = parser.parse_args([re.sub(r"^(?=-(\.?\d|inf$))", " ", word) for word in argv])
    if arguments.command == "fit" and (fault := _fault_in_source(arguments)):
        parser.exit(2, f"kalkayotl: error: {fault}. See `kalkayotl fit --help`.\n")
    return arguments


def _fault_in_source(arguments: argparse.Namespace) -> str | None:
    """Why it is not clear where a fit's stars come from, or which flag would have no effect."""
    sources = [name for name in _UNUSED_WITH if getattr(arguments, name) is not None]
    if len(sources) != 1:
        return "give one of FILE, --name and --query-cone"
    spelled = "FILE" if sources == ["file"] else f"--{sources[0].replace('_', '-')}"
    for name in _UNUSED_WITH[sources[0]]:
        if getattr(arguments, name) is not None:
            return f"--{name.replace('_', '-')} does not go with {spelled}"
    return None


def build_parser() -> argparse.ArgumentParser:
    def appearance(command: str | None) -> dict:
        return {
            "epilog": f"examples:\n{_EXAMPLES[command]}",
            "formatter_class": argparse.RawDescriptionHelpFormatter,
            "allow_abbrev": False,
        }

    parser = _Parser(
        prog="kalkayotl",
        description="Distances and motions of star clusters and their members, from Gaia.",
        **appearance(None),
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
            **appearance(name),
        )
        for add_flags in _FLAGS[name]:
            add_flags(command)
    return parser


def _data(parser: argparse.ArgumentParser) -> None:
    command = parser.prog.split()[-1]
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs={"fit": "?", "catalog": "+"}.get(command),
        help="one table of all the clusters; or a folder or several files, with one cluster in each"
        if command == "catalog"
        else "the member list: CSV, FITS, VOTable, ...",
    )
    flag = parser.add_argument_group("data and corrections").add_argument
    flag(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="the column for an archive name, as in parallax=Plx_1; may be repeated",
    )
    flag("--table", metavar="NUMBER|NAME", help="which table, in a file with several")
    flag("--encoding", help="a text file's encoding (default: detected)")
    flag("--release", default="auto", help="dr2, edr3, dr3 or dr4 (default: read from the table)")
    flag(
        "--zero-point",
        default="auto",
        metavar="VALUE",
        help="subtracted from the parallaxes: mas, an angle such as -17uas, lindegren2021 or "
        "a column; 0 if they are corrected already, raw if they are not (default: the release's, "
        "allowing for both where the table does not show which)",
    )
    flag(
        "--covariance",
        default="auto",
        metavar="NAME",
        help="lindegren2018, vasiliev2019, lindegren2021, vasiliev2021, maizapellaniz2021 or "
        "none (default: the release's)",
    )
    flag(
        "--error-scale",
        metavar="VALUE",
        help="a factor on the errors: a number, elbadry2021, maizapellaniz2022, a column, infer "
        "or a hyper-prior (default: inferred by robust, else 1)",
    )
    flag(
        "--no-motion-corrections",
        action="store_true",
        help="leave DR3's proper motions and radial velocities as they are",
    )
    flag(
        "--min-membership",
        type=float,
        metavar="P",
        help="use only stars with at least this probability",
    )
    flag(
        "--parallax-range",
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the list is cut to these parallaxes, in mas; none leaves a side open",
    )
    for name in ("pmra", "pmdec"):
        flag(
            f"--{name}-range",
            nargs=2,
            metavar=("LOW", "HIGH"),
            help=f"the list is cut to these values of {name}, in mas/yr",
        )
    flag(
        "--cone",
        nargs=3,
        metavar=("RA", "DEC", "RADIUS"),
        help="the list is cut to this cone, in degrees or with units",
    )


def _archive(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group(
        "stars from the Gaia archive, in place of FILE",
        "The download is kept with the results, in --output or else in a folder named after it.\n"
        "A large cone is cut to the parallaxes and motions that members could have, going by\n"
        "SIMBAD or --hint-*. --parallax-range, --pmra-range and --pmdec-range replace those cuts.",
    ).add_argument
    flag("--name", nargs="+", help="a cluster that SIMBAD knows: M67, Pleiades, NGC 2682")
    flag("--radius", metavar="ANGLE", help="of the cone round it (default: from its size)")
    flag(
        "--query-cone",
        nargs=3,
        metavar=("RA", "DEC", "RADIUS"),
        help="a cone, in degrees or with units",
    )
    flag(
        "--user",
        metavar="NAME",
        help=f"sign in; the password is asked for, or read from ${PASSWORD_VARIABLE}",
    )
    flag("--archive-url", metavar="URL", help="a TAP service with Gaia's tables (default: ESA's)")
    flag("--simbad-url", metavar="URL", help="SIMBAD's TAP service (default: the one at CDS)")
    flag("--timeout", type=float, metavar="SECONDS", help="the longest wait for each query")


def _one_prior(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--prior",
        default="auto",
        metavar="FAMILY",
        help=f"one of {', '.join(FAMILIES)} (default: auto, which takes gaussian or robust as "
        "the list needs, and finds the cluster in a raw field)",
    )
    parser.add_argument(
        "--velocity",
        metavar="MODEL",
        help=f"the model of the motions: none, {_VELOCITIES} (default: isotropic, or none with a "
        "named family)",
    )
    parser.add_argument(
        "--radial-velocity",
        metavar="SETTING",
        help='the cluster\'s, from elsewhere, in km/s: a value, or one such as "Normal(34, 0.5)"',
    )


def _comparison(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag(
        "--priors",
        "--prior",
        action="append",
        metavar="FAMILY,...",
        help=f"among {', '.join(FAMILIES)} (default: uniform,gaussian,king,eff,gmm)",
    )
    flag(
        "--velocity",
        action="append",
        metavar="MODEL,...",
        help=f"compare models of the motions, among {_VELOCITIES} (default prior: robust)",
    )
    flag(
        "--method", choices=("importance", "nested"), help="how to integrate (default: importance)"
    )
    flag(
        "--subsample", type=int, metavar="N", help="use N stars drawn at random, as the paper does"
    )


def _catalog(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag(
        "--by",
        default="cluster",
        metavar="COLUMN",
        help="the column that names the clusters (default: cluster)",
    )
    flag("--stars", action="store_true", help="write the stars' distances too; needs --output")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    where("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")


def _model(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group(
        "model",
        "A SETTING is a value, which fixes the parameter (305, 2.5kpc), or a hyper-prior under\n"
        "which it is inferred: Normal(MEAN, STD), LogNormal(MEDIAN, SIGMA), Gamma(MEAN),\n"
        "Uniform(LOWER, UPPER), Beta(A, B), LogitNormal(MEAN, STD) or Dirichlet(A, ...). Bare\n"
        "lengths are in pc, or in mas with --space parallax. A mixture takes one setting, or a\n"
        'list: "130, auto". These flags, but for the tails\', make gaussian the default prior.',
    ).add_argument
    for name, meaning in (
        ("--location", "the cluster's distance"),
        ("--scale", "its size"),
        ("--tidal-radius", "King's tidal radius, in units of the scale"),
        ("--gamma", "EFF's slope"),
        ("--degrees-of-freedom", "student3d's index"),
        ("--halo-fraction", "concentric's share of stars in the halo"),
        ("--halo-scale", "how many times larger that halo is"),
        ("--weights", "a mixture's weights"),
        ("--alpha", "the exponent alpha of ggd"),
        ("--beta", "the exponent beta of ggd"),
    ):
        flag(name, metavar="SETTING", help=meaning)
    flag(
        "--groups",
        metavar="K",
        help="search the list, and fit this many groups and a field together; or auto",
    )
    flag("--components", type=int, metavar="K", help="a mixture's number of Gaussians (default: 2)")
    flag("--center", nargs=2, metavar=("RA", "DEC"), help="fix a 3D family's centre on the sky")
    flag("--axis-ratios", metavar="E,N,OUT", help="fix an ellipsoid's shape: east, north, outward")
    flag(
        "--space",
        choices=("distance", "parallax"),
        help="what the family describes (default: distance)",
    )
    flag(
        "--field",
        action=argparse.BooleanOptionalAction,
        help="allow for field stars among the members (default: only with robust)",
    )
    for name, meaning in (
        ("--field-fraction", "their share of the list"),
        ("--field-location", "their median distance"),
        ("--field-width", "their spread in ln(distance)"),
    ):
        flag(name, metavar="SETTING", help=f"{meaning}; implies --field")
    flag(
        "--use-membership",
        action="store_true",
        help="take the table's probabilities as each star's prior; implies --field",
    )
    flag(
        "--error-tails",
        action=argparse.BooleanOptionalAction,
        help="allow for members whose errors are far larger (default: only with robust)",
    )
    for name, meaning in (
        ("--tail-fraction", "their share of the members"),
        ("--tail-scale", "how many times larger their errors are"),
    ):
        flag(name, metavar="SETTING", help=f"{meaning}; implies --error-tails")


def _diagram(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group("the colour-magnitude diagram").add_argument
    flag(
        "--isochrones",
        action="append",
        metavar="GRID",
        help="fit it too, for the age, extinction and masses: parsec, or a file or folder of "
        "PARSEC, MIST or BaSTI isochrones; repeat the flag for several",
    )
    flag("--log-age", metavar="SETTING", help="log10 of the age in years (default: inferred)")
    flag("--extinction", metavar="SETTING", help="A_V in mag (default: inferred)")
    flag("--metallicity", metavar="SETTING", help="[M/H] (default: inferred)")


def _hints(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group("which cluster to look for in a raw field").add_argument
    flag("--hint-distance", metavar="LENGTH", help="its rough distance, in pc or with a unit")
    flag("--hint-motion", nargs=2, metavar=("PMRA", "PMDEC"), help="its proper motion, in mas/yr")
    flag("--hint-center", nargs=2, metavar=("RA", "DEC"), help="its centre")


def _sampling(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group("sampling (automatic by default)").add_argument
    flag("--draws", type=int, metavar="N", help="draws for each chain")
    flag("--tune", type=int, metavar="N", help="tuning steps for each chain")
    flag("--chains", type=int, metavar="N", help="the number of chains")
    if not parser.prog.endswith("catalog"):
        flag("--cores", type=int, metavar="N", help="how many chains run at once")
    flag("--target-accept", type=float, metavar="P", help="raise towards 1 against divergences")
    flag("--sampler", choices=("nutpie", "pymc"), help="the implementation of NUTS")
    flag(
        "--parametrization",
        choices=("marginal", "central", "non-central"),
        help="integrate the stars out (default), or sample each as the paper does",
    )


def _output(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group("output").add_argument
    flag("-o", "--output", metavar="DIR", help="write the results in this folder")
    flag("--format", choices=TABLE_FORMATS, default="ecsv", help="of the tables (default: ecsv)")
    if parser.prog.endswith(("fit", "demo")):
        flag(
            "--plot-format",
            choices=("png", "pdf", "svg", "none"),
            default="png",
            help="of the figures (default: png)",
        )
    if not parser.prog.endswith("compare"):
        flag(
            "--interval",
            type=float,
            default=0.95,
            metavar="P",
            help="the probability in the tables' intervals (default: 0.95)",
        )
    if parser.prog.endswith("fit"):
        flag(
            "--frame",
            choices=("icrs", "galactic", "sky"),
            default="icrs",
            help="the axes of the table of kinematics (default: icrs)",
        )
    if parser.prog.endswith(("fit", "demo")):
        flag(
            "--statistic",
            choices=("median", "mean", "mode"),
            default="median",
            help="a star's distance in its table (default: median)",
        )
    flag("--overwrite", action="store_true", help="replace earlier results")
    flag("--seed", type=int, metavar="N", help="the same seed gives the same result")
    flag("-q", "--quiet", "--no-progress", action="store_true", help="show no progress")


_FILE_FLAGS = ("table", "encoding", "cone", "min_membership")
#: For each source of a fit's stars, the flags that have no meaning with it.
_UNUSED_WITH = {
    "file": ("radius", "archive_url", "simbad_url", "timeout", "user"),
    "name": _FILE_FLAGS,
    "query_cone": ("radius", *_FILE_FLAGS),
}
_OPERANDS = {
    "demo": "",
    "fit": "(FILE | --name NAME | --query-cone RA DEC RADIUS) ",
    "catalog": "(FILE --by COLUMN | FOLDER | FILE FILE ...) ",
}
_FLAGS = {
    "demo": (_output,),
    "check": (_data,),
    "fit": (_one_prior, _archive, _hints, _data, _model, _diagram, _sampling, _output),
    "compare": (_comparison, _data, _model, _output),
    "catalog": (_catalog, _one_prior, _data, _model, _diagram, _sampling, _output),
}
