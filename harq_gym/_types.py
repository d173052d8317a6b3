"""Type aliases shared across the package."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]
#: A number, or an array of them.
Reals: TypeAlias = float | Floats
#: The same, for a function that returns the kind that it is given.
RealsT = TypeVar("RealsT", float, Floats)
