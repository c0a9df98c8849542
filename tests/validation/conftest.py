import sys
from pathlib import Path

# The study is not installed. It goes last, so that an installed kalkayotl is still the one used.
sys.path.append(str(Path(__file__).resolve().parents[2]))
