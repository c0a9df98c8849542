"""From flags to the library's arguments, without sampling."""

import inspect
import shlex
import subprocess
import sys
from argparse import ArgumentTypeError

import astropy.units as u
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kalkayotl import ClusterDistance, hyperpriors
from kalkayotl._messages import Message, Option, Phrase
from kalkayotl.cli import commands
from kalkayotl.cli.console import in_flags
from kalkayotl.cli.flags import FAMILIES, parse_arguments, read_values
from kalkayotl.cli.values import setting
from kalkayotl.exceptions import InputError
from kalkayotl.hyperpriors import Beta, Dirichlet, Gamma, LogNormal, Normal
from kalkayotl.priors import EFF, GGD, ErrorTails, Field, Gaussian, GaussianMixture, King, Robust
from kalkayotl.priors.registry import PRIOR_NAMES
from kalkayotl.velocities import Isotropic, Linear


def parsed(flags, command="fit"):
    arguments = parse_arguments([command, "members.csv", *shlex.split(flags)])
    read_values(arguments)
    return arguments


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--location 0.3kpc --scale 5", Gaussian(0.3 * u.kpc, 5 * u.pc)),
        ("--space parallax --location 3.3", Gaussian(3.3 * u.mas)),
        ("--scale 'lognormal(5, 0.5)'", Gaussian(scale=LogNormal(5 * u.pc, 0.5))),
        ("--scale 'Uniform(1pc, 9)'", Gaussian(scale=hyperpriors.Uniform(1 * u.pc, 9 * u.pc))),
        (
            "--prior king --location 'Normal(305, std=30)' --tidal-radius 5",
            King(location=Normal(305 * u.pc, 30 * u.pc), tidal_radius=5),
        ),
        ("--prior EFF --gamma 'Gamma(mean=3)'", EFF(gamma=Gamma(mean=3))),
        (
            "--prior gmm --components 3 --location '130, auto, Normal(200, 9)' "
            "--weights 'Dirichlet(1, 2, 3)'",
            GaussianMixture(
                3,
                location=[130 * u.pc, None, Normal(200 * u.pc, 9 * u.pc)],
                weights=Dirichlet([1, 2, 3]),
            ),
        ),
        ("--prior ggd --scale 900 --alpha 1.2 --beta 1.5", GGD(900 * u.pc, 1.2, 1.5)),
    ],
)
def test_priors(flags, expected):
    assert commands.fit_options(parsed(flags))["prior"] == expected


def test_a_centre_and_a_shape():
    arguments = parsed("--center 03:46:24 -00:30:00 --axis-ratios 1,2,0.5")
    sphere, ellipsoid = commands.priors(["king3d", "ellipsoid"], arguments)
    centre = sphere.parameters["center"]
    assert (centre.ra.deg, centre.dec.deg) == pytest.approx((56.6, -0.5))
    assert list(ellipsoid.parameters["axis_ratios"]) == [1, 2, 0.5]


def test_in_a_comparison_each_family_takes_its_own_parameters():
    families = commands.priors(
        ["gaussian", "king"], parsed("--tidal-radius 5 --scale 2", "compare")
    )
    assert families == [Gaussian(scale=2 * u.pc), King(scale=2 * u.pc, tidal_radius=5)]


def test_data_options():
    found = commands.data_options(
        parsed(
            "--column 'parallax=Plx 1' --zero-point -17uas --covariance None --parallax-range "
            "-1e-1 none --cone 10 -20 30arcmin --error-scale 'LogNormal(1.2, 0.1)'"
        )
    )
    assert found["columns"] == {"parallax": "Plx 1"}
    assert (found["zero_point"], found["covariance"]) == (-17 * u.uas, None)
    assert found["parallax_range"] == (-0.1 * u.mas, None)
    assert (found["cone"][0].dec.deg, found["cone"][1]) == (-20, 30 * u.arcmin)
    assert repr(found["error_scale"]) == repr(LogNormal(1.2, 0.1))


@pytest.mark.parametrize("command", ["check", "fit", "compare", "catalog"])
def test_cuts_in_proper_motion(command):
    flags = "--pmra-range -5 2.5 --pmdec-range none -0.04arcsec/yr"
    found = commands.data_options(parsed(flags, command))
    assert found["pmra_range"] == (-5 * u.mas / u.yr, 2.5 * u.mas / u.yr)
    assert found["pmdec_range"] == (None, -0.04 * u.arcsec / u.yr)


def test_a_motion_in_another_kind_of_unit_is_refused():
    with pytest.raises(
        ArgumentTypeError, match="--hint-motion needs a number such as 5 or 5mas/yr"
    ):
        parsed("--hint-motion 3 4km/s")


@pytest.mark.parametrize("word", ["infer", "elbadry2021", "k_column"])
def test_a_word_for_the_error_scale_is_passed_on(word):
    assert commands.data_options(parsed(f"--error-scale {word}"))["error_scale"] == word


def test_field():
    assert "field" not in commands.run_options(parsed(""))
    assert commands.run_options(parsed("--field"))["field"] is True
    expected = Field(fraction=Beta(1, 9), location=900 * u.pc, use_membership=True)
    flags = "--field-fraction 'Beta(1, 9)' --field-location 900 --use-membership"
    assert commands.run_options(parsed(flags))["field"] == expected


def test_every_option_of_the_library_has_a_flag():
    names = {
        *inspect.signature(ClusterDistance).parameters,
        *inspect.signature(ClusterDistance.fit).parameters,
    }
    other_spellings = {"members", "progress", "self", "sampler_options", "hint"}
    of_a_skycoord = {f"{name}_error" for name in ("parallax", "pmra", "pmdec", "radial_velocity")}
    of_a_skycoord.add("parallax")
    assert names - set(vars(parsed(""))) == other_spellings | of_a_skycoord


def test_the_families_that_the_help_names_exist():
    assert set(FAMILIES) < set(PRIOR_NAMES)


@pytest.mark.parametrize("command", ["", "demo", "check", "fit", "compare", "catalog"])
def test_the_examples_in_the_help_are_accepted(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        parse_arguments([*command.split(), "--help"])
    examples = capsys.readouterr().out.split("examples:\n")[1].splitlines()
    assert len(examples) >= 2
    for line in examples:
        words = shlex.split(line)
        assert parse_arguments(words[1:]).command == words[1]


@given(
    st.lists(
        st.sampled_from(
            [
                "Normal",
                "Gamma",
                "(",
                ")",
                ",",
                "1",
                "-",
                ".5",
                "pc",
                "=",
                " ",
                "mean",
                "e9",
                "__x__",
            ]
        ),
        max_size=9,
    ).map("".join)
)
@example("Normal(305, 30)")
def test_any_setting_is_understood_or_refused(text):
    try:
        found = setting(text, "pc")
    except (ArgumentTypeError, InputError):
        assert text != "Normal(305, 30)"
        return
    assert isinstance(found, u.Quantity | hyperpriors.HyperPrior | list)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (Message("Use {field}, or {draws}.", field=True), "Use --field, or --draws."),
        (Option("motion_corrections", False), "--no-motion-corrections"),
        (Option("velocity", False), "--velocity none"),
        (Option("covariance", None), "--covariance none"),
        (Option("zero_point", 0), "--zero-point 0"),
        (Option("target_accept", 0.99), "--target-accept 0.99"),
        (Option("pmra_range", (-2.5, None)), "--pmra-range -2.5 none"),
        (Option("priors", ["king", "eff"]), "--priors king,eff"),
        (Option("prior", "robust", python='the "robust" prior'), "--prior robust"),
        (Option("columns"), "--column"),
        (Option("columns", {"ra": ..., "parallax": "Plx 1"}),
         "--column ra=NAME --column 'parallax=Plx 1'"),
        (Option("hint"), "--hint-distance, --hint-motion or --hint-center"),
        (Option("hint", {"center": (10.0, -2.5), "motion": None, "distance": 1200.0}),
         "--hint-distance 1200 --hint-center 10 -2.5"),
        (Message("Done.{}", Phrase(" See `rejected`.")), "Done."),
        (Message("No column {!r}.", "field=True"), "No column 'field=True'."),
    ],
)  # fmt: skip
def test_remedies_are_given_as_flags(message, expected):
    assert in_flags(InputError(Message.of([message]))) == expected


def test_import_and_help_open_no_socket_and_load_nothing_heavy():
    script = """
import runpy, sys

def refuse_sockets(event, _):
    # On Windows, platform.machine() asks for the host's own name.
    assert not event.startswith("socket.") or event == "socket.gethostname", event

sys.addaudithook(refuse_sockets)
import kalkayotl
sys.argv = ["kalkayotl", "--help"]
try:
    runpy.run_module("kalkayotl", run_name="__main__")
except SystemExit as stop:
    assert stop.code == 0
assert "astropy" not in sys.modules
import kalkayotl.query
print(sorted({"pymc", "astroquery.gaia", "matplotlib"} & set(sys.modules)))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.startswith("usage: kalkayotl")
    assert run.stdout.endswith("\n[]\n")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", "auto"),
        ("--error-tails --error-scale infer --velocity linear --hint-distance 300", "auto"),
        ("--field", Gaussian()),
        ("--no-field", Gaussian()),
        ("--field-fraction 0.1", Gaussian()),
        ("--space distance --parametrization marginal", "auto"),
        ("--space parallax", Gaussian()),
        ("--parametrization central", Gaussian()),
        ("--scale 5", Gaussian(scale=5 * u.pc)),
        ("--scale 5 --velocity isotropic", Robust(scale=5 * u.pc)),
        ("--prior robust", Robust()),
    ],
)
def test_the_default_prior_gives_way_to_any_flag_of_the_model(flags, expected):
    assert commands.fit_options(parsed(flags))["prior"] == expected


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", None),
        ("--error-tails", True),
        ("--no-error-tails", False),
        ("--tail-fraction 0.1 --tail-scale 'Gamma(2)'", ErrorTails(fraction=0.1, scale=Gamma(2))),
    ],
)
def test_error_tails(flags, expected):
    assert commands.data_options(parsed(flags)).get("error_tails") == expected


def test_velocities_and_hints():
    assert commands.run_options(parsed("--velocity linear"))["velocity"] == Linear()
    listed = commands.run_options(parsed("--velocity isotropic,linear+anisotropic", "compare"))
    assert listed["velocity"] == [Isotropic(), Linear(anisotropic=True)]
    flags = "--hint-distance 1.2kpc --hint-motion -3.5 5 --hint-center 10 -20"
    distance, motion, center = parsed(flags).keywords["hint"].values()
    assert distance == 1200 * u.pc
    assert motion.to_value(u.mas / u.yr).tolist() == [-3.5, 5]
    assert (center.ra.deg, center.dec.deg) == (10, -20)


def all_options(flags):
    arguments = parsed(flags)
    return commands.data_options(arguments) | commands.run_options(arguments)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--no-error-tails --tail-scale 3", "--tail-scale does not go with --no-error-tails"),
        ("--no-field --field-width 0.5", "do not go with --no-field"),
        ("--velocity isotropic,linear", "takes one model"),
        ("--velocity spinning", "Unknown velocity model"),
    ],
)
def test_flags_that_contradict_each_other_are_refused(flags, cause):
    with pytest.raises((ArgumentTypeError, InputError), match=cause):
        all_options(flags)
