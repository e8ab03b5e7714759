"""The names of the array types."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Shape = tuple[int, int]
Solve = Callable[[Array, Array], Any]
