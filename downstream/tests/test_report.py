import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import astropy.units as u
import pytest
from tap_server import TapServer

import kalkayotl
from kalkayotl.priors import Gaussian


def test_the_installed_wheel_is_in_use_and_is_typed() -> None:
    assert "site-packages" in Path(kalkayotl.__file__).parts
    assert files("kalkayotl").joinpath("py.typed").is_file()


def test_query_fit_and_saved_result(tmp_path: Path) -> None:
    prior = Gaussian(location=1000 * u.pc, scale=10 * u.pc)
    stars = kalkayotl.simulate_cluster(prior, 2001, seed=1)
    stars["membership"] = 0.9
    with TapServer(clusters={"NGC_2682": stars}) as server:
        script = ["-m", "cluster_report", "NGC 2682", server.url, "fit.nc"]
        run = subprocess.run(
            [sys.executable, "-W", "error", *script], cwd=tmp_path, capture_output=True, text=True
        )
    assert (run.returncode, run.stderr) == (0, "")

    modulus, error = map(float, run.stdout.split())
    assert modulus == pytest.approx(10, abs=3 * error)
    assert error < 0.05
    saved = kalkayotl.Fit.read(tmp_path / "fit.nc")
    assert saved.stars()["source_id"].tolist() == sorted(stars["source_id"].tolist())
