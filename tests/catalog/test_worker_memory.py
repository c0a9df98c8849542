"""The allocator of a worker that Dask's nanny has started."""

import os
import platform
import subprocess
import sys

import pytest

PAGE_FAULTS = """
import resource
from kalkayotl.catalog.jobs import keep_freed_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        bytearray(1_500_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print(faults())
keep_freed_memory()
print(faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_temporary_arrays_reuse_their_memory():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    output = subprocess.check_output([sys.executable, "-c", PAGE_FAULTS], env=environment)
    before, after = map(int, output.split())
    assert after < before / 10
