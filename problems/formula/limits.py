"""How large a model may be. Sizes are checked before anything of that size is allocated."""

import os

from partita.problems.formula.syntax import Syntax

_MEMORY = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")

# Of an array, or of anything else that is stored. An entry is seldom held in just one copy.
MAX_ENTRIES = min(2**31 - 1, _MEMORY // 64)
# Of loops that NumPy must go through: to filter them, check an index or add up data.
MAX_SCANNED_TERMS = 4 * MAX_ENTRIES
# Of loops that only kernels go through.
MAX_TERMS = 10**11
MAX_AXES = 32
MAX_NESTED_LOOPS = 64
# Of one term, whose kernel keeps its values on the stack.
MAX_OPERATIONS = 100_000


def require_storable(entries: int, syntax: Syntax) -> None:
    if entries > MAX_ENTRIES:
        raise syntax.error(
            f"this needs {entries:.3g} entries; this machine has room for {MAX_ENTRIES:.3g}"
        )
