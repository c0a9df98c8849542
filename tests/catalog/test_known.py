"""What is known of a catalogue's clusters already."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import QTable, Table, vstack
from hypothesis import given
from hypothesis import strategies as st

from kalkayotl import fit_catalog, simulate_cluster
from kalkayotl.catalog.known import known_values
from kalkayotl.exceptions import DataWarning, InputError
from kalkayotl.hyperpriors import Normal
from kalkayotl.members.designations import NameIndex
from kalkayotl.priors import Gaussian3D
from kalkayotl.search.hints import Hint
from kalkayotl.velocities import Isotropic

NAMES = ["NGC_188", "NGC_2682", "Melotte_22", "1.1", "1.10"]
EXPECTED = {"NGC_188": {"metallicity": Normal(0.11, 0.04)}, "NGC_2682": {"metallicity": -0.02}}


def read(given, names=NAMES, has_isochrones=True, is_searched=True):
    uses = {"has_isochrones": has_isochrones, "is_searched": is_searched}
    return known_values(given, "cluster", names, **uses)


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (path := tmp_path / "known.csv").write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    "text",
    [
        "cluster,metallicity,metallicity_error\nNGC_188,0.11,0.04\nNGC_2682,-0.02,\n",
        "Name;[Fe/H];e_[Fe/H]\r\nngc 188;0,11;0,04\r\n;;\r\nM67;-0,02;\r\n",
        "Spectroscopy, 2024\n\nCluster\tFe/H\tFe/H error\n"
        "NGC0188\t0.11\t0.04\nMessier 67\t−0.02\t--\n",
        "feh,OC\n0.11 ± 0.04,NGC-188\n-0.02,NGC 2682\n",
        "cluster   fe_h   fe_h_err\nNGC 188   0.11   0.04\nNGC 2682  -0.02  nan\n"
        "Pleiades  -999  -999\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_is_read_as_people_save_it(saved, text, encoding):
    assert read(saved(text, encoding)) == EXPECTED


def test_tables_in_memory_keep_their_units():
    table = QTable({"name": ["Pleiades"], "RV": [5700] * u.m / u.s, "distance": [0.135] * u.kpc})
    table["e_RV"] = [200] * u.m / u.s
    found = read(table)["Melotte_22"]
    assert (found["radial_velocity"].mean, found["radial_velocity"].std) == pytest.approx(
        (5.7, 0.2)
    )
    assert found["hint"] == Hint(distance=135.0)
    frame = pd.DataFrame({"E(B-V)": [0.1], "log age": [9.8]}, pd.Index(["ngc188"], name="cluster"))
    assert read(frame) == {"NGC_188": {"extinction": pytest.approx(0.31), "log_age": 9.8}}


def test_a_hint_is_used_only_where_the_field_is_searched(saved):
    path = saved("cluster,RA,Dec,pmra,pmdec,A_V\nM45,03:46:24,+24:06:00,19.9,-45.4,0.1\n")
    hint = read(path)["Melotte_22"]["hint"]
    assert (*hint.center, *hint.motion) == pytest.approx((56.6, 24.1, 19.9, -45.4))
    with pytest.warns(DataWarning, match="'A_V' are used and 'RA', 'Dec', 'pmra', 'pmdec' are not"):
        assert read(path, is_searched=False) == {"Melotte_22": {"extinction": 0.1}}


def test_names_that_look_like_numbers_stay_apart(saved):
    found = read(saved("cluster,rv\n1.10,3\n1.1,4\n"))
    assert found == {"1.10": {"radial_velocity": 3}, "1.1": {"radial_velocity": 4}}


def test_a_row_that_matches_no_cluster_is_reported(saved):
    with pytest.warns(DataWarning, match="1 of the 2 rows .* 'NGC 2683'. Did you mean NGC_2682"):
        assert set(read(saved("cluster,rv\nNGC 2683,3\nM45,4\n"))) == {"Melotte_22"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("cluster,rv\nM 31,3\n", "match no cluster.*such as 'NGC_188'"),
        ("cluster,rv\nM67,3\nNGC 2682,4\n", "'NGC_2682' two values of radial_velocity"),
        ("cluster,rv,e_rv\nM67,3,-1\n", "negative error"),
        ("cluster,feh,e_feh\nM67,solar,0.1\nM45,0,0.1\n", "has 'solar' for 'M67'"),
        ("cluster,feh,[M/H]\nM67,0,0.1\n", "both give the metallicity"),
        ("cluster,age\nM67,4000\n", "no column that can be used"),
        ("cluster,rv (deg)\nM67,34\n", "needs a unit like km / s"),
        ("cluster,distance\nM67,0\n", "not positive"),
        ("rv,feh\n34,0\n", "no column of names"),
        ("cluster feh\nNGC 188 0.1\nIC 4651 0.1\n", "part the columns with commas"),
        ("", "must be a table or its file"),
    ],
)
def test_a_fault_is_named(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(text))


def test_a_metallicity_needs_isochrones(saved):
    with pytest.raises(InputError, match='add isochrones="parsec"'):
        read(saved("cluster,feh\nM67,0\n"), has_isochrones=False)


@given(st.lists(st.text(max_size=8), unique=True, min_size=1))
def test_a_name_as_it_is_spelled_finds_only_itself(names):
    index = NameIndex(names)
    assert [index.find(name) for name in names] == [[name] for name in names]


def test_different_clusters_are_not_confused():
    index = NameIndex(["NGC 188", "ESO 92 18", "7", "FSR 1001"])
    assert index.find("eso 092-18") == ["ESO 92 18"]
    assert not any(map(index.find, ["NGC 1880", "ESO 921 8", "007", "-7", "FSR 11"]))


def test_a_cluster_gets_its_own_value_and_only_a_change_is_fitted_again(tmp_path):
    parts = []
    for number in (1, 2):
        motion = Isotropic([5, 20, -10], 0.5)
        part = simulate_cluster(Gaussian3D(600, 3), 40, velocity=motion, seed=number)
        part.remove_columns(["radial_velocity", "radial_velocity_error"])
        part["cluster"] = f"NGC {number}"
        parts.append(part)
    members = vstack(parts, metadata_conflicts="silent")
    options = {"output": tmp_path, "workers": 1, "progress": False}
    known = Table({"cluster": ["ngc1"], "rv": [31.0], "rv_error": [0.4]})
    clusters = fit_catalog(members, known=known, **options)
    assert clusters["radial_velocity"][0].value == pytest.approx(31, abs=0.06)
    assert clusters["radial_velocity_error"][0].value == pytest.approx(0.4, rel=0.1)
    assert np.isnan(clusters["radial_velocity"][1])

    before = {path: path.read_bytes() for path in (tmp_path / "clusters").glob("*.json")}
    known["rv"] = [-12.0]
    clusters = fit_catalog(members, known=known, **options)
    assert clusters["radial_velocity"][0].value == pytest.approx(-12, abs=0.06)
    assert [path.name[:5] for path, old in before.items() if path.read_bytes() != old] == ["NGC_1"]
