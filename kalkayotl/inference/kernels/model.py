"""The data and the parameters of the marginal model, as the kernels take them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._typing import Floats
from .workspace import TERM, WORKSPACE

# Every model has one vector of `values`, fixed and inferred alike. EAST and NORTH place a solid
# body's centre on the tangent plane, in degrees. The five STRETCH values are the traceless
# logarithm of its shape. Component j has a location, a scale and a weight from COMPONENTS + 3j.
SHAPE, EAST, NORTH, STRETCH = range(4)
FRACTION, FIELD_LOCATION, FIELD_WIDTH, ERROR_SCALE, COMPONENTS = range(8, 13)

#: An error so large that the noise is flat, and the integral is that of the profile alone.
FLAT_SIGMA = 1e7


class StarModel(NamedTuple):
    """Stars that are independent once the error field is given. Unused arrays are empty."""

    parallax: Floats
    #: The formal variance, which ERROR_SCALE multiplies, and the error field's unmodelled part.
    variance: Floats
    residual_variance: Floats
    #: The limits, shape (2, stars), of the parallaxes that could have entered the list.
    limits: Floats
    #: Unit vectors, shape (3, stars), towards east, north and outward at the cluster.
    direction: Floats
    #: Prior probabilities of membership; negative where FRACTION applies.
    membership: Floats
    #: Quadrature nodes, shape (4, nodes), over the declared cone: directions and log weights.
    cone: Floats
    #: The log of the solid angle over which field stars are spread.
    log_field_area: float
    #: V(0), which field stars take as independent noise.
    sky_variance: float
    #: The cluster's profile, then the field's if there is one.
    profiles: NDArray[Any]

    def select(self, index: slice | NDArray[Any]) -> "StarModel":
        """The same model for some of the stars."""
        names = ("parallax", "variance", "residual_variance", "limits", "direction", "membership")
        arrays = {name: getattr(self, name) for name in names}
        parts: dict[str, Any] = {
            k: np.ascontiguousarray(a[..., index]) for k, a in arrays.items() if a.size
        }
        return self._replace(**parts)


def new_scratch(n_components: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Memory for one thread: a workspace, and three terms for each component and the field."""
    return np.zeros(1, WORKSPACE), np.zeros((n_components + 1, 3), TERM)
