"""Where compiled code is kept, and what happens when that place fails."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from model_helpers import QUIET, cluster_of

import kalkayotl
from kalkayotl._cache import cache_folder, kept_on_disk

PACKAGE = Path(kalkayotl.__file__).parent
#: Compiles one small kernel; prints its result, whether it was loaded, and the cache's folder.
SMALL_KERNEL = """
from kalkayotl import _cache, _compiled

@_compiled.kernel
def double(x):
    return 2 * x

print(double(21), len(double.stats.cache_hits), _cache.cache_folder())
"""
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's cache folders")


@pytest.fixture
def start(tmp_path):
    """Starts a script as a user whose home and temporary folder are the test's own."""
    for name in ("home", "temporary"):
        (tmp_path / name).mkdir()
    unset = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "PYTENSOR_FLAGS")
    usual = {name: value for name, value in os.environ.items() if name not in unset}
    usual |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "temporary")}

    def start(script=SMALL_KERNEL, **changes):
        environment = usual | {name: str(value) for name, value in changes.items()}
        if not (path := tmp_path / "script.py").exists():
            path.write_text(script)
        command = [sys.executable, path]
        return subprocess.Popen(command, env=environment, cwd=tmp_path, stdout=subprocess.PIPE)

    return start


def words(process):
    output = process.communicate()[0]
    assert process.returncode == 0
    return output.decode().split()


@linux_only
def test_the_cache_is_the_users_and_survives_simultaneous_use_and_damage(start, tmp_path):
    folder = tmp_path / "home/.cache/kalkayotl"
    for process in [start() for _ in range(3)]:
        assert words(process)[::2] == ["42", str(folder)]
    (file,) = folder.iterdir()
    assert words(start())[:2] == ["42", "1"]
    file.write_bytes(file.read_bytes()[:-100])
    assert words(start())[:2] == ["42", "0"]
    assert words(start())[:2] == ["42", "1"]


#: Calls one function of each kind that is cached, after the lines that break Numba.
AFTER_BREAKING = """
import sys
import numba
from numba.core import ccallback, compiler, cpu

# Numba loads its remaining modules, which need the names that are about to go.
numba.cfunc("void()")(lambda: None)
exec(open("breakage").read())
from kalkayotl import _compiled

@_compiled.routine
def half(x):
    return x / 2

@_compiled.kernel
def quarter(x):
    return half(half(x))

def double(x):
    return 2 * x

signature = numba.float64(numba.float64)
plain = _compiled.c_function(double, signature)
generated = _compiled.generated_c_function(lambda: lambda x: 3 * x, signature, "triple")
print(quarter(8.0), plain.ctypes(8), generated.ctypes(8), len(quarter.stats.cache_hits))
"""
BREAKAGES = {
    "names are gone": """
del compiler.CompileResult._rebuild, compiler.CompileResult._reduce
del cpu.CPUTargetOptions
sys.modules["numba.core.caching"] = sys.modules["numba.core.compiler_lock"] = None
# The public decorator follows a change in the private class's arguments.
Former = ccallback.CFunc
ccallback.CFunc = lambda function, signature, **options: Former(function, signature, **options)
""",
    "calls have changed": """
from numba.core import caching
caching.NullCache.prepare = lambda self: None
def compile(self, compile=ccallback.CFunc.compile):
    self._cache.prepare()
    if not isinstance(self._cache, caching.NullCache):
        self._cache.load_overload(self._sig, context=None)
        self._cache = caching.NullCache()
    compile(self)
ccallback.CFunc.compile = compile
compiler.CompileResult._rebuild = lambda: None
""",
}


@linux_only
def test_code_is_compiled_afresh_when_numbas_private_api_changes(start, tmp_path, capfd):
    (tmp_path / "breakage").write_text("")
    assert words(start(AFTER_BREAKING)) == ["2.0", "16.0", "24.0", "0"]
    assert len(list((tmp_path / "home/.cache/kalkayotl").iterdir())) == 3
    assert capfd.readouterr().err == ""
    for name, breakage in BREAKAGES.items():
        (tmp_path / "breakage").write_text(breakage)
        assert words(start(AFTER_BREAKING)) == ["2.0", "16.0", "24.0", "0"], name
        assert capfd.readouterr().err.count("compiles afresh") == 1, name


def test_a_fit_leaves_no_compiled_code_in_the_package():
    cluster_of([3.3, 3.4], 0.1).fit(kalkayotl.priors.Gaussian(300, 5), **QUIET).stars()
    assert PACKAGE not in cache_folder().parents
    assert any(cache_folder().glob("*.bin"))
    assert [path for path in PACKAGE.rglob("*") if path.suffix in (".nbi", ".nbc", ".bin")] == []


@linux_only
def test_without_a_home_only_a_private_temporary_folder_is_used(start, tmp_path):
    (tmp_path / "file").touch()
    folder = tmp_path / f"temporary/kalkayotl-{os.getuid()}"
    assert words(start(HOME=tmp_path / "file")) == ["42", "0", str(folder)]
    folder.chmod(0o777)
    assert words(start(HOME=tmp_path / "file")) == ["42", "0", "None"]


FIT = """
import kalkayotl
members = kalkayotl.simulate_cluster(kalkayotl.priors.Gaussian(300, 5), 30, seed=1)
fit = kalkayotl.ClusterDistance(members).fit(seed=1, progress=False)
fit.plot().savefig("overview.png")
print(kalkayotl.__file__, fit.distance.value)
"""


@linux_only
@pytest.mark.slow
def test_a_read_only_install_runs_with_an_unwritable_home(start, tmp_path):
    copy = tmp_path / "site/kalkayotl"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    files = sorted(copy.rglob("*"))
    for path in (*files, copy):
        path.chmod(0o555)
    # What is compiled already only saves time.
    spare = tmp_path / f"temporary/kalkayotl-{os.getuid()}"
    shutil.copytree(cache_folder(), spare)
    # No one, not even root, can make a folder within a file.
    (tmp_path / "file").touch()
    changes = {"HOME": tmp_path / "file", "PYTHONPATH": copy.parent, "PYTHONDONTWRITEBYTECODE": 1}
    source, distance = words(start(FIT, **changes))
    assert Path(source).parent == copy
    assert float(distance) == pytest.approx(300, abs=5)
    assert sorted(copy.rglob("*")) == files


def test_a_result_is_kept_on_disk_and_computed_again_if_damaged(monkeypatch, tmp_path):
    monkeypatch.setattr("kalkayotl._cache.cache_folder", lambda: tmp_path)
    assert kept_on_disk("facts", lambda: b"first") == b"first"
    assert kept_on_disk("facts", lambda: b"second") == b"first"
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert kept_on_disk("facts", lambda: b"third") == b"third"
    assert kept_on_disk("others", lambda: b"fourth") == b"fourth"
