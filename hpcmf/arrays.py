"""Names for array types."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]

# Model indices in increasing order; index 0 is the high-fidelity model.
Group = tuple[int, ...]
