"""Time kalkayotl, beside plain PyMC models or an earlier release.

Each workload runs in a process of its own, so that its peak memory is its own. Run it on an
otherwise idle machine. The workloads on real clusters need the files in ../shared.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import diagrams
import groups
import hard_lists
import motions
import real_fields
import workloads
from timing import DATA, Figures

import kalkayotl

_ON_REAL_LISTS = (
    *(real_fields.lists, real_fields.fields, real_fields.boxes, real_fields.box_command),
    real_fields.survey_page,
    *(real_fields.survey_on_one, real_fields.survey_on_two, real_fields.survey_on_dask),
    *(workloads.m4, motions.m4_velocities, hard_lists.haloes, hard_lists.real_catalog),
    *(hard_lists.raw_ngc2447, hard_lists.raw_pleiades, groups.taurus),
)
_SYNTHETIC = (
    *(workloads.dr3, workloads.dr2, workloads.families, workloads.command, workloads.later),
    *(workloads.demo, workloads.scaling, workloads.catalog, workloads.compare),
    *(hard_lists.awkward, hard_lists.raw_scaling, groups.groups, diagrams.isochrones),
    *(motions.velocities, motions.velocities_baseline, motions.velocities_first_use),
)
WORKLOADS = {each.__name__: each for each in (*_SYNTHETIC, *_ON_REAL_LISTS * DATA.is_dir())}


def measure(name: str, checkout: Path | None = None) -> Figures:
    """A workload's own figures, and the peak memory of its largest process."""
    environment = os.environ | ({"PYTHONPATH": str(checkout)} if checkout else {})
    command = [sys.executable, __file__, "--child", name]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"The workload {name} failed.")
    package, figures = json.loads(output.splitlines()[-1])
    if checkout and not Path(package).is_relative_to(checkout):
        raise SystemExit(f"The workload {name} imported {package}, which is not in {checkout}.")
    return figures | {"peak memory (GB)": usage.ru_maxrss * hard_lists.RSS_UNIT / 1e9}


def report(name: str, against: Path | None) -> None:
    print(f"\n{name}: {WORKLOADS[name].__doc__}", flush=True)
    earlier = measure(name, against) if against else {}
    figures = measure(name)
    for label, value in figures.items():
        line = f"  {label:<52}{value:10.5g}"
        if label in earlier:
            line += f"   earlier {earlier[label]:<10.5g}"
            line += f" ratio {value / earlier[label]:.2f}" if "seconds" in label else ""
        print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--against", type=Path, help="a checkout of another release, to time too")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps([kalkayotl.__file__, WORKLOADS[arguments.child]()]))
        return
    if unknown := set(arguments.names) - set(WORKLOADS):
        parser.error(f"unknown workload {unknown.pop()}; choose from {', '.join(WORKLOADS)}")
    against = arguments.against and arguments.against.resolve()
    if against and not (against / "kalkayotl" / "__init__.py").is_file():
        parser.error(f"{against} is not a checkout of kalkayotl")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("pymc", "nutpie", "numba"))
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"{machine}, Python {platform.python_version()}, {libraries}")
    for name in arguments.names or WORKLOADS:
        report(name, against)


if __name__ == "__main__":
    main()
