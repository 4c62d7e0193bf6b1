"""MPS and LP files as problems."""

import gzip
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

import highspy
import numpy as np
from scipy.sparse import csc_array

from partita.problems.constrained import Constrained
from partita.problems.errors import InputError
from partita.problems.labels import ListedLabels


def read_file(saved: bytes, file_format: Literal["mps", "lp"]) -> Constrained:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    with TemporaryDirectory() as folder:
        path = Path(folder, f"problem.{file_format}")
        path.write_bytes(gzip.decompress(saved) if saved.startswith(b"\x1f\x8b") else saved)
        if highs.readModel(str(path)) == highspy.HighsStatus.kError:
            raise InputError("invalid_file", "the file cannot be read", "file")
    lp = highs.getLp()
    sense = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    entries = lp.a_matrix_
    matrix = csc_array((entries.value_, entries.index_, entries.start_), (lp.num_row_, lp.num_col_))
    return Constrained(
        sense * np.array(lp.col_cost_),
        sense * lp.offset_,
        sense,
        matrix.tocsr(),
        np.array(lp.row_lower_),
        np.array(lp.row_upper_),
        np.array(lp.col_lower_),
        np.array(lp.col_upper_),
        ListedLabels(np.array(lp.col_names_, dtype=str)),
        ListedLabels(np.array(lp.row_names_, dtype=str)),
    )
