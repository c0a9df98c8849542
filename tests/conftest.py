"""Settings and fixtures for every test."""

import contextlib
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The study is not installed. It goes last, so that an installed kalkayotl is still the one used.
sys.path.append(str(Path(__file__).resolve().parents[1]))

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# Hypothesis also tries the literals of whichever of our modules are imported, so its examples would
# depend on the order of the tests. It has no setting for that.
with contextlib.suppress(ImportError):
    from hypothesis.internal.conjecture import providers

    providers._get_local_constants = lambda: providers._local_constants


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Fill an empty cache once, before xdist's workers would each compile the same kernels."""
    if session.config.getoption("numprocesses", None):
        from kalkayotl.inference.sampling.first_use import load_kernels

        load_kernels()


@pytest.fixture(scope="session")
def shared():
    """The folder of real member lists and reference results, beside the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the real member lists in ../shared, which are not in the repository")
    return folder
