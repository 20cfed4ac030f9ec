"""The array types that every layer passes around."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Amount = TypeVar("Amount", float, Floats)
"""One value for an instant, or one for each step of a schedule."""
