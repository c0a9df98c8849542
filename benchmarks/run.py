"""Time kalkayotl, and a plain dense PyMC model beside it.

Usage: python benchmarks/run.py [WORKLOAD ...]

Each workload runs in a process of its own, so that its peak memory is its own. Run it on an
otherwise idle machine. The workloads on real clusters need the member lists in ../shared/data.
"""

import json
import os
import platform
import subprocess
import sys
from importlib.metadata import version

from workloads import WORKLOADS


def measure(name: str) -> dict[str, float]:
    """A workload's own figures, and the peak memory of its largest process."""
    with subprocess.Popen(
        [sys.executable, __file__, "--child", name], stdout=subprocess.PIPE
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"The workload {name} failed.")
    kilobyte = 1 if sys.platform == "darwin" else 1024
    return {
        **json.loads(output.splitlines()[-1]),
        "peak memory (GB)": usage.ru_maxrss * kilobyte / 1e9,
    }


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--child"]:
        print(json.dumps(WORKLOADS[arguments[1]]()))
        return
    if unknown := set(arguments) - set(WORKLOADS):
        raise SystemExit(f"Unknown workload {unknown.pop()}; choose from {', '.join(WORKLOADS)}.")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("pymc", "nutpie", "numba"))
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"{machine}, Python {platform.python_version()}, {libraries}")
    for name in arguments or WORKLOADS:
        print(f"\n{name}: {WORKLOADS[name].__doc__}", flush=True)
        for label, value in measure(name).items():
            print(f"  {label:<44}{value:10.4g}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
