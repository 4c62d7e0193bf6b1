"""Keep some memory that the process has already touched, and give back the rest.

The first touch of a page costs far more than any later one, most of all in a virtual machine: a
third of a short job on millions of variables. Only glibc can be asked to keep pages.
"""

import ctypes
import gc

import numpy as np
import ray

# With one arena, what any thread frees serves every other. It must be set as a process starts.
ENVIRONMENT = {"MALLOC_ARENA_MAX": "1"}

_PIECE = 2**24
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class Reserve:
    def __init__(self, size: int) -> None:
        library = ctypes.CDLL(None)
        self._trim = getattr(library, "malloc_trim", None)
        self._pieces = size // _PIECE if self._trim else 0
        if self._trim:
            # A larger block comes from the reserve while that lasts, and is otherwise mapped.
            library.mallopt(_M_MMAP_THRESHOLD, 2 * _PIECE)
            library.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        touched = [np.ones(_PIECE, np.uint8) for _ in range(self._pieces)]
        ray.put(touched[: self._pieces // 2])  # the object store's pages, likewise

    def shrink(self) -> None:
        """Return all free memory but the reserve to the system."""
        gc.collect()
        if self._trim:
            spared = [np.empty(_PIECE, np.uint8) for _ in range(self._pieces)]
            self._trim(0)
            del spared
