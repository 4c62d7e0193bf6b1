"""MPS and LP files as problems."""

from typing import Literal

from partita.problems.constrained import Constrained
from partita.problems.errors import InputError
from partita.problems.formats.contents import problem_of
from partita.problems.formats.lp import read_lp
from partita.problems.formats.mps import read_mps
from partita.problems.formats.text import clean_text

_READERS = {"mps": read_mps, "lp": read_lp}


def read_file(saved: bytes, file_format: Literal["mps", "lp"]) -> Constrained:
    warnings: list[str] = []
    try:
        text = clean_text(saved, "file", warnings)
        return problem_of(_READERS[file_format](text, warnings), warnings)
    except MemoryError:
        raise InputError("too_large", "this does not fit in memory", "file") from None
