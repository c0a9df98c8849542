import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

from kalkayotl import ClusterDistance, Fit, __version__, priors, simulate_cluster
from kalkayotl.exceptions import InputError

KEPT_FILE = Path(__file__).parent / "data" / "format_1.nc"


@pytest.fixture(scope="module")
def saved(gaussian_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    gaussian_fit.write(path)
    return path


def test_a_fit_comes_back_whole(any_fit, tmp_path):
    any_fit.write(tmp_path / "fit.nc")
    back = Fit.read(tmp_path / "fit.nc")
    (tmp_path / "fit.nc").unlink()
    assert str(back) == str(any_fit)
    assert back.settings == any_fit.settings
    for table in (
        lambda fit: fit.samples,
        lambda fit: fit.summary(),
        lambda fit: fit.stars(),
        lambda fit: fit.stars("mode", 0.5),
        lambda fit: fit.diagnostics,
        lambda fit: fit.members,
        lambda fit: fit.rejected,
        lambda fit: fit.citations(),
        lambda fit: fit.predictive_check().residuals,
    ):
        found, expected = table(back), table(any_fit)
        assert found.colnames == expected.colnames
        for name, column in expected.columns.items():
            assert (type(found[name]), found[name].unit) == (type(column), column.unit)
            assert found[name].value.tolist() == column.value.tolist()
    assert back._measurements.provenance == any_fit._measurements.provenance
    for field in dataclasses.fields(back._measurements):
        if field.name not in ("covariance", "provenance"):
            np.testing.assert_equal(
                getattr(back._measurements, field.name), getattr(any_fit._measurements, field.name)
            )


def test_a_users_covariance_is_kept_as_a_table(mixture_fit, tmp_path):
    mixture_fit.write(tmp_path / "first.nc")
    Fit.read(tmp_path / "first.nc").write(tmp_path / "second.nc")
    variance = Fit.read(tmp_path / "second.nc")._measurements.covariance.variance
    theta = np.array([0, 0.3, 7.0])
    np.testing.assert_allclose(variance(theta), 1e-4 * np.exp(-theta / 5), rtol=1e-4)


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
def test_arviz_and_xarray_open_the_file(saved, gaussian_fit):
    import arviz

    idata = arviz.from_netcdf(str(saved))
    location = idata.posterior["location"]
    assert (location.values.ravel() == gaussian_fit.samples["location"].value).all()
    assert location.attrs["units"] == "pc"
    stars = xarray.load_dataset(saved, group="stars", engine="h5netcdf")
    assert stars["source_id"].values[0] == 4087025832715331841
    assert (stars["distance"].values == gaussian_fit.stars()["distance"].value).all()
    with h5py.File(saved) as file:
        assert file.attrs["kalkayotl_version"] == __version__


def test_nothing_is_overwritten_unasked(gaussian_fit, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        gaussian_fit.write(path)
    assert path.read_text() == "mine"
    gaussian_fit.write(path, overwrite=True)
    assert Fit.read(path).distance == gaussian_fit.distance


def test_a_failed_write_keeps_the_old_file(gaussian_fit, tmp_path, monkeypatch):
    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError("No space left on device")

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        gaussian_fit.write(tmp_path / "fit.nc", overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


WRITE_OVER_A_LIMIT = """
import resource, sys
from kalkayotl import Fit
fit = Fit.read(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
fit.write("fit.nc")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_the_system_cuts_short_is_an_error_and_no_crash(saved, tmp_path):
    command = [sys.executable, "-B", "-c", WRITE_OVER_A_LIMIT, saved]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "File too large" in done.stderr.splitlines()[-1]
    assert list(tmp_path.iterdir()) == []


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(0, 0.9999))
def test_a_truncated_file_is_named_as_such(saved, fraction):
    content = saved.read_bytes()
    path = saved.with_name("truncated.nc")
    path.write_bytes(content[: int(fraction * len(content))])
    with pytest.raises(InputError, match="truncated or damaged"):
        Fit.read(path)


def test_a_flipped_bit_in_the_draws_is_noticed(saved, tmp_path):
    with h5py.File(saved) as file:
        offset = file["posterior/location"].id.get_chunk_info(0).byte_offset
    content = bytearray(saved.read_bytes())
    content[offset + 4] ^= 1
    (tmp_path / "fit.nc").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        Fit.read(tmp_path / "fit.nc")


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "members.csv").write_text("ra,dec\n1,2\n")
    xarray.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="not a fit saved by kalkayotl"):
            Fit.read(path)
    with pytest.raises(FileNotFoundError):
        Fit.read(tmp_path / "absent.nc")


def test_a_newer_format_asks_for_an_upgrade(saved, tmp_path):
    (tmp_path / "fit.nc").write_bytes(saved.read_bytes())
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file.attrs["format_version"] = 5
    with pytest.raises(InputError, match=r"format 5.*Upgrade"):
        Fit.read(tmp_path / "fit.nc")


def test_groups_come_back_whole(groups_fit, tmp_path):
    groups_fit.group(1).write(tmp_path / "second.nc")
    groups_fit.write(tmp_path / "all.nc")
    back, second = Fit.read(tmp_path / "all.nc"), Fit.read(tmp_path / "second.nc")
    assert (str(back), str(second)) == (str(groups_fit), str(groups_fit.group(1)))
    for table in (Fit.groups, Fit.stars, lambda fit: fit.group(1).stars(interval=0.5)):
        assert table(back).pformat() == table(groups_fit).pformat()


def test_format_3_opens_whole():
    """Never remake this file. The values beside it are the fit's own, from before saving."""
    path = KEPT_FILE.with_stem("format_3_groups")
    fit, written = Fit.read(path), json.loads(path.with_suffix(".json").read_text())
    assert fit.groups()["distance"].value.tolist() == pytest.approx(written["distances"])
    assert fit.stars()["group"].filled(-1).tolist() == written["groups"]
    stars = fit.stars(interval=0.5)["distance_lower"].value
    np.testing.assert_allclose(stars, written["lower_quartiles"], rtol=1e-3)


def test_format_1_stays_readable():
    """Never remake this file: it stands for those that users have saved."""
    fit, written = Fit.read(KEPT_FILE), json.loads(KEPT_FILE.with_suffix(".json").read_text())
    stars = fit.stars()
    assert written == pytest.approx(
        {
            "distance": fit.distance.to_value(u.pc),
            "scale": fit.summary()["scale"][1].to_value(u.pc),
            "first_star": np.median(fit.star_samples[0].to_value(u.pc)),
            "members": stars["membership"].sum(),
        }
    )
    assert stars["source_id"][0] == 4087025832715331841
    assert (fit.settings["seed"], fit.settings["version"]) == (1, "0.1.0")
    assert list(fit.rejected["row"]) == [2]
    assert "with field stars" in str(fit)
    predicted = np.median(fit.predictive_check().residuals["predicted"])
    assert u.isclose(predicted, fit.distance.parallax, rtol=0.02)


def test_format_1_can_draw_its_stars_again(tmp_path):
    """The file of a large cluster holds no star draws, only what they are made from."""
    (tmp_path / "fit.nc").write_bytes(KEPT_FILE.read_bytes())
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        del file["star_model/distances"], file["star_model/posterior_membership"]
    saved, drawn = Fit.read(KEPT_FILE).stars(), Fit.read(tmp_path / "fit.nc").stars(interval=0.9)
    assert (abs(drawn["distance"] - saved["distance"]) < 0.7 * saved["distance_std"]).all()
    np.testing.assert_allclose(drawn["membership"], saved["membership"], atol=0.01)


every_model = pytest.mark.parametrize("model", ["mixture", "field", "ellipsoid"])


@every_model
def test_format_1_opens_whole_for_every_kind_of_model(model, tmp_path):
    """Never remake these files, nor the values that the first release found in them."""
    path = KEPT_FILE.with_stem(f"format_1_{model}")
    written = json.loads(path.with_suffix(".json").read_text())
    Fit.read(path).write(tmp_path / "fit.nc")
    for fit in (Fit.read(path), Fit.read(tmp_path / "fit.nc")):
        assert (fit.distance.value, fit.depth.value) == (written["distance"], written["depth"])
        assert fit.samples.colnames == list(written["means"])
        for name, mean in written["means"].items():
            np.testing.assert_allclose(u.Quantity(fit.samples[name]).value.mean(axis=0), mean)
        np.testing.assert_allclose(fit.stars()["distance"].value, written["stars"])
        assert f"from {len(written['stars'])} stars" in str(fit)
    predicted = np.median(fit.predictive_check().residuals["predicted"])
    assert u.isclose(predicted, np.median(fit.members["parallax"]), rtol=0.1)
    assert len(fit.plot().axes) > 3
    pyplot.close("all")


@every_model
def test_stars_drawn_from_a_migrated_model_are_those_that_were_stored(model):
    stars = Fit.read(KEPT_FILE.with_stem(f"format_1_{model}"))._posterior.stars
    anew = dataclasses.replace(stars, given_distances=None, given_chances=None)
    (stored, chances), (drawn, new_chances) = ((e.kept, e.chances) for e in (stars, anew))
    assert chances.keys() == new_chances.keys()
    for name in chances:
        np.testing.assert_allclose(new_chances[name], chances[name], atol=1e-3)
    # The same seed gives each star the same place within its conditional distribution.
    np.testing.assert_array_less(np.median(abs(drawn - stored), axis=1), 0.01 * stored.std(axis=1))


def test_the_stars_draws_are_not_stored_and_come_back_the_same(tmp_path):
    members = simulate_cluster(priors.Plummer3D(400, 2), 600, seed=1)
    fit = ClusterDistance(members).fit("robust", seed=1, progress=False)
    fit.write(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < fit.star_samples.nbytes / 4
    np.testing.assert_array_equal(Fit.read(tmp_path / "fit.nc").star_samples, fit.star_samples)


@pytest.mark.parametrize("model", ["linear", "raw_field"])
def test_format_2_opens_whole(model, tmp_path):
    """Never remake these files. The values beside them are the fits' own, from before saving."""
    path = KEPT_FILE.with_stem(f"format_2_{model}")
    written = json.loads(path.with_suffix(".json").read_text())
    Fit.read(path).write(tmp_path / "fit.nc")
    for fit in (Fit.read(path), Fit.read(tmp_path / "fit.nc")):
        assert fit.distance.value == written["distance"]
        means = {k.replace("binary_f", "rv_tail_f"): v for k, v in written["means"].items()}
        assert fit.samples.colnames == list(means)
        for name, mean in means.items():
            np.testing.assert_allclose(u.Quantity(fit.samples[name]).value.mean(axis=0), mean)
        stars = fit.stars()
        for name, values in written["stars"].items():
            np.testing.assert_allclose(stars[name].value[: len(values)], values, atol=1e-4)
        assert fit.center.pm_dec.value == pytest.approx(written["pm_dec"])
        likelihood = fit.to_arviz().log_likelihood["parallax"].values[0, 0].sum()
        assert likelihood == pytest.approx(written["log_likelihood"], abs=1)
