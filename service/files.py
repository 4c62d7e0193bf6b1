"""The files of one job: its inputs as they were sent, and its solution."""

import filecmp
import mmap
import os
import shutil
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from partita.problems.data_files import Buffer
from partita.problems.json_text import parse_json
from partita.problems.reading import FORMATS, Inputs, ProblemFormat
from partita.problems.solution import Solution


@dataclass
class JobFiles:
    folder: Path
    # The names that data files were sent under. They never become part of a path.
    data_names: list[str] = field(default_factory=list)

    @property
    def job_id(self) -> str:
        return self.folder.name

    def problem(self, problem_format: ProblemFormat) -> Path:
        return self.folder / (
            "problem" if problem_format == "json" else f"problem.{problem_format}"
        )

    @property
    def structure(self) -> Path:
        return self.folder / "structure.dec"

    @property
    def solution(self) -> Path:
        return self.folder / "solution.npz"

    @property
    def start(self) -> Path:
        """A copy of the point that `start_from` named, which outlives that job."""
        return self.folder / "start.npz"

    @property
    def _data_paths(self) -> list[Path]:
        return [self.folder / f"data-{number}" for number in range(len(self.data_names))]

    def add_data_file(self, name: str) -> Path:
        self.data_names.append(name)
        return self._data_paths[-1]

    def inputs(self) -> Inputs:
        problem_format: ProblemFormat = next(
            (name for name in FORMATS if self.problem(name).exists()), "json"
        )
        return Inputs(
            self.problem(problem_format).read_bytes(),
            list(zip(self.data_names, map(_mapped, self._data_paths), strict=True)),
            problem_format,
            self.structure.read_bytes() if self.structure.exists() else None,
        )

    def flush_inputs(self) -> None:
        for path in (*self.folder.iterdir(), self.folder, self.folder.parent):
            flush_to_disk(path)

    def has_inputs_of(self, other: "JobFiles") -> bool:
        mine, theirs = (files.inputs()._replace(data_files=()) for files in (self, other))
        if mine.problem_format == theirs.problem_format == "json" and mine != theirs:
            mine, theirs = (i._replace(problem=parse_json(i.problem)) for i in (mine, theirs))
        pairs = zip(self._data_paths, other._data_paths, strict=True)
        return (
            self.data_names == other.data_names
            and mine == theirs
            and all(filecmp.cmp(*pair, shallow=False) for pair in pairs)
        )

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def save_point(path: Path, solution: Solution) -> None:
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        write_npz(file, solution)
    flush_to_disk(partial)
    partial.replace(path)
    flush_to_disk(path.parent)


def load_point(path: Path) -> Solution | None:
    try:
        with np.load(path) as archive:
            return {name: archive[name] for name in archive.files}
    except FileNotFoundError:
        return None


def write_npz(file: IO[bytes], solution: Solution) -> None:
    """np.savez would mistake a variable called `file` for its own argument."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in solution.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(values), allow_pickle=False)


def flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _mapped(path: Path) -> Buffer:
    if path.stat().st_size == 0:
        return b""
    with path.open("rb") as file:
        return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)
