"""Gaps filled with a constant are found, and rounded measurements are not taken for them."""

import numpy as np
import pytest
from astropy.table import MaskedColumn, vstack
from hypothesis import given
from hypothesis import strategies as st
from member_lists import PLAIN, assert_same_stars, make_stars, prepare_noting

from kalkayotl.members import prepare_measurements
from kalkayotl.members.values import filled_rows

N = 200
GAPS = np.arange(N) % 4 == 1


def moving():
    table, rng = make_stars(N), np.random.default_rng(1)
    for name, mean, error in (("pmra", 20, 0.05), ("pmdec", -45, 0.05), ("radial_velocity", 6, 1)):
        table[name] = rng.normal(mean, 1.2, N).round(3)
        table[f"{name}_error"] = float(error)
    return table


def filled(name, constant, table=None):
    table = moving() if table is None else table
    table[name][GAPS] = constant(table[name][~GAPS]) if callable(constant) else constant
    return table


CONSTANTS = [0.0, -1.0, 50.0, np.mean, lambda values: np.sort(values)[len(values) // 2]]


@pytest.mark.parametrize("constant", CONSTANTS)
def test_filled_parallaxes_are_rejected(constant):
    table = filled("parallax", constant)
    real = table["parallax"] != table["parallax"][1]
    found, (warning,) = prepare_noting(table, **PLAIN)
    assert_same_stars(found, table[real])
    assert "parallax is identical in many rows" in warning


@pytest.mark.parametrize("constant", CONSTANTS[:4])
@pytest.mark.parametrize("name", ["pmra", "pmdec", "radial_velocity"])
def test_filled_motions_cost_a_star_nothing_else(name, constant):
    found = prepare_measurements(filled(name, constant), **PLAIN)
    other = "pmra" if name == "radial_velocity" else "radial_velocity"
    assert found.n_stars == N
    assert np.isnan(getattr(found.motions, name)).tolist() == GAPS.tolist()
    assert np.isfinite(getattr(found.motions, other)).all()
    (caution,) = found.motions.cautions
    assert f"50 of 200 stars, column {name!r} has the identical value" in caution


@pytest.mark.parametrize("real", [[21.3], [19.0, 20.0, 22.0], np.linspace(17.01, 23.07, 26)])
def test_a_constant_may_be_most_of_a_column(real):
    values = np.append(real, np.zeros(174))
    assert filled_rows(values, np.ones(len(values))).tolist() == (values == 0).tolist()


def test_two_constants():
    values = np.append(np.random.default_rng(0).normal(20, 2, 60).round(4), [0] * 30 + [-9] * 8)
    assert filled_rows(values, np.full(98, 0.1)).tolist() == [False] * 60 + [True] * 38


def test_filled_colours_give_the_zero_point_of_missing_ones():
    table = make_stars(N)
    table["phot_g_mean_mag"], table["nueff"] = 17.0, np.linspace(1.4, 1.6, N)
    table["pseudocolour"] = MaskedColumn(np.linspace(1.3, 1.7, N), mask=GAPS)
    expected = prepare_measurements(table, release="dr3").zero_point
    table["pseudocolour"] = table["pseudocolour"].filled(1.51234)
    assert prepare_measurements(table, release="dr3").zero_point.tolist() == expected.tolist()


@given(
    seed=st.integers(0, 2**32),
    n_stars=st.sampled_from([5, 30, 300, 5000]),
    decimals=st.integers(0, 3),
    error=st.sampled_from([0.02, 0.3, 3.0]),
    scatter=st.sampled_from([0.5, 1, 5]),
    mean=st.sampled_from([0, 0.44, 7.4]),
    shift=st.sampled_from([0, 0.029]),
    precision=st.sampled_from([np.float32, float]),
)
def test_rounded_values_are_measurements(
    seed, n_stars, decimals, error, scatter, mean, shift, precision
):
    rng = np.random.default_rng(seed)
    errors = error * rng.uniform(0.5, 2, n_stars)
    values = rng.normal(mean, scatter * errors).round(decimals) + shift
    assert not filled_rows(values.astype(precision).astype(float), errors).any()


def test_a_compilation_may_mix_precisions():
    values = np.random.default_rng(0).normal(15, 0.6, 300)
    values[::2] = values[::2].round()
    assert not filled_rows(values, np.full(300, 0.5)).any()


def test_a_star_that_is_listed_many_times_is_a_duplicate():
    table = moving()
    found, _ = prepare_noting(vstack([table, table[[3] * 9]]), **PLAIN)
    assert_same_stars(found, table)
    assert np.isfinite(found.motions.radial_velocity).all()
