"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Texts = NDArray[np.str_]
Numbers = NDArray[Any]


def entry_name(name: str, shape: tuple[int, ...], position: int) -> str:
    """Spell a row-major position as the user would: `u[3, 4]`."""
    if not shape:
        return name
    return f"{name}[{', '.join(str(k) for k in np.unravel_index(position, shape))}]"
