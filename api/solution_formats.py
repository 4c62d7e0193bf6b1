"""A solution as JSON, CSV or npz, in pieces small enough that other requests get their turn."""

import io
from collections.abc import Callable, Iterator
from itertools import islice, product
from typing import Any, Literal

import numpy as np
from pydantic_core import to_json

from partita.problems.arrays import Floats
from partita.service.files import write_npz
from partita.solvers.reports import Solution

Format = Literal["json", "npz", "csv"]

PIECE_VALUES = 2**15
PIECE_BYTES = 2**20


def _as_json(solution: Solution) -> Iterator[bytes]:
    pending = bytearray(b'{"variables":{')
    for position, (name, values) in enumerate(solution.items()):
        pending += b"," * (position > 0) + to_json(name) + b":"
        for piece in _nested_lists(np.asarray(values)):
            pending += piece
            if len(pending) > PIECE_VALUES:
                yield bytes(pending)
                pending.clear()
    yield bytes(pending + b"}}")


def _nested_lists(values: Floats) -> Iterator[bytes]:
    if values.size <= PIECE_VALUES:
        yield _numbers(values)
        return
    rows = PIECE_VALUES // values[0].size
    for start in range(0, len(values), rows or 1):
        yield b"," if start else b"["
        if rows:
            yield _numbers(values[start : start + rows])[1:-1]
        else:
            yield from _nested_lists(values[start])
    yield b"]"


def _as_csv(solution: Solution) -> Iterator[bytes]:
    yield b"name,value\n"
    for name, values in solution.items():
        labels, flat = _labels(name, np.shape(values)), np.ravel(values)
        for start in range(0, flat.size, PIECE_VALUES):
            piece = flat[start : start + PIECE_VALUES]
            numbers = _numbers(piece)[1:-1].decode().replace("null", "").split(",")
            rows = zip(islice(labels, len(piece)), numbers, strict=True)
            yield ("\n".join(map(",".join, rows)) + "\n").encode()


def _labels(name: str, shape: tuple[int, ...]) -> Iterator[str]:
    if not shape:
        return iter([name])
    if len(shape) == 1:
        return (f"{name}[{index}]" for index in range(shape[0]))
    indices = product(*(map(str, range(size)) for size in shape))
    return (f'"{name}[{",".join(index)}]"' for index in indices)


def _as_npz(solution: Solution) -> Iterator[bytes]:
    archive = io.BytesIO()
    write_npz(archive, solution)
    archive.seek(0)
    yield from iter(lambda: archive.read(PIECE_BYTES), b"")


def _numbers(values: Floats) -> bytes:
    nested: Any = values.tolist()
    return to_json(nested, inf_nan_mode="null")


FORMATS: dict[Format, tuple[str, Callable[[Solution], Iterator[bytes]]]] = {
    "json": ("application/json", _as_json),
    "npz": ("application/octet-stream", _as_npz),
    "csv": ("text/csv", _as_csv),
}
