"""The kinds of array, and a guard for dividing them."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

# Keeps 0/0 out of a quotient. It is near the least normal double, with room for a few factors of ten.
TINY = 1e-300
# The relative rounding error of a long sum or a well conditioned solve: some fifty units in the last place.
ROUNDING = 1e-14
