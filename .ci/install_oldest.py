"""Install the package for testing, with each declared minimum version as an exact one."""

import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

root = Path(__file__).resolve().parents[1]
project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
requirements = map(Requirement, [*project["dependencies"], *extras["dask"], *extras["test"]])
pins = [
    f"{requirement.name}=={limit.version}"
    for requirement in requirements
    if requirement.marker is None or requirement.marker.evaluate()
    for limit in requirement.specifier
    if limit.operator == ">="
]
subprocess.run([sys.executable, "-m", "pip", "install", "-e", f"{root}[test]", *pins], check=True)
