"""``python -m cluster_report NAME URL FILE``"""

import sys
from pathlib import Path

from . import distance_modulus, fit_and_save

name, url, path = sys.argv[1:]
fit_and_save(name, url, Path(path))
print(*distance_modulus(Path(path)))
