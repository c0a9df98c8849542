"""Prior families: the laws that the distances of a cluster's stars may follow.

Each parameter takes a value (fixed), a hyper-prior from `kalkayotl.hyperpriors` (inferred), or
nothing (inferred under the default hyper-prior). Numbers without a unit are in pc, or in mas in
parallax space.
"""

from .base import Prior
from .family import Family, Family3D
from .galactic import EDSD, GGD
from .gaussian import Concentric, Ellipsoid, Gaussian, Gaussian3D
from .king import King, King3D
from .mixture import GaussianMixture
from .outliers import ErrorTails, Field
from .parameters import Parameter
from .plummer import EFF, Cauchy, Plummer, Plummer3D, Robust
from .student3d import Student3D
from .uniform import Uniform

__all__ = [
    "EDSD",
    "EFF",
    "GGD",
    "Cauchy",
    "Concentric",
    "Ellipsoid",
    "ErrorTails",
    "Family",
    "Family3D",
    "Field",
    "Gaussian",
    "Gaussian3D",
    "GaussianMixture",
    "King",
    "King3D",
    "Parameter",
    "Plummer",
    "Plummer3D",
    "Prior",
    "Robust",
    "Student3D",
    "Uniform",
]
