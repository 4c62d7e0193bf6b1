"""A problem as the parts of an upload. NumPy arrays become `.npy` files, never text."""

import io
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from partita._errors import InputError
from partita._records import Job

FilePath = str | os.PathLike[str]
Problem = Mapping[str, Any] | FilePath
DataSource = Mapping[str, ArrayLike] | FilePath
Data = DataSource | Iterable[DataSource]

_JSON_SCALARS = (str, int, float, bool, type(None))
_NUMERIC_KINDS = "biuf"


class Part(NamedTuple):
    role: str
    file_name: str
    content: bytes


class Upload(NamedTuple):
    """Held in memory, so that a retry sends the very same bytes."""

    parts: list[Part]  # the problem first
    options: str


def upload_of(
    problem: Problem,
    data: Data,
    structure: FilePath | None,
    names: FilePath | None,
    options: Mapping[str, Any],
) -> Upload:
    if isinstance(problem, Mapping):
        parts = _model_parts(problem)
    else:
        parts = [_file_part("file", problem)]
        names = names or _names_beside(Path(problem))
    parts += _data_parts(data)
    for role, path in (("structure", structure), ("names", names)):
        if path is not None:
            parts.append(_file_part(role, path))
    return Upload(parts, json.dumps(plain(options, "options")))


def _file_part(role: str, path: object) -> Part:
    if not isinstance(path, str | os.PathLike):
        expected = "a dict or a path" if role in ("file", "data") else "a path"
        message = f"expected {expected}, not {type(path).__name__}"
        raise InputError("invalid_field", message, "problem" if role == "file" else role)
    if isinstance(path, str) and path.lstrip().startswith("{") and '"' in path:
        message = "a string is taken as a path; turn JSON text into a dict with json.loads"
        raise InputError("invalid_file", message, "problem" if role == "file" else role)
    file = Path(path)
    try:
        return Part(
            role, file.name.encode(errors="replace").decode(), file.expanduser().read_bytes()
        )
    except OSError as fault:
        raise InputError("invalid_file", f"cannot read it: {fault.strerror}", str(file)) from None


def _names_beside(problem: Path) -> Path | None:
    unpacked = problem.with_suffix("") if problem.suffix.lower() == ".gz" else problem
    if unpacked.suffix.lower() != ".nl":
        return None
    candidates = (unpacked.expanduser().with_suffix(suffix) for suffix in (".col", ".COL"))
    return next((path for path in candidates if path.is_file()), None)


def _data_parts(data: Data) -> Iterator[Part]:
    if hasattr(data, "__array__"):
        raise InputError("invalid_field", 'give each array a name, as in {"y": y}', "data")
    is_single = isinstance(data, Mapping | str) or not isinstance(data, Iterable)
    for source in [data] if is_single else data:  # type: ignore[union-attr]
        if isinstance(source, Mapping):
            for name, values in source.items():
                yield _array_part(name, _array(values, f"data.{name}"), f"data.{name}")
        elif source is not None:
            yield _file_part("data", source)


def _model_parts(request: Mapping[str, Any]) -> list[Part]:
    arrays: list[Part] = []
    if isinstance(request.get("problem"), Mapping):
        fields = {**request, "problem": _without_arrays(request["problem"], arrays)}
    else:
        fields = _without_arrays(request, arrays)
    return [Part("file", "model.json", json.dumps(plain(fields, "")).encode()), *arrays]


def _without_arrays(problem: Mapping[str, Any], arrays: list[Part]) -> dict[str, Any]:
    """A copy in which arrays are moved to `arrays`, and mentioned by name where they stood."""
    sections = {
        key: dict(problem[key])
        for key in ("data", "variables", "define")
        if isinstance(problem.get(key), Mapping)
    }
    taken = {name for section in sections.values() for name in section}

    def moved(value: Any, name: str, where: str) -> Any:
        if not _is_numeric_array(value):
            return value
        while name in taken:
            name += "_"
        taken.add(name)
        arrays.append(_array_part(name, _array(value, where), where))
        return name

    for name, value in list(sections.get("data", {}).items()):
        if _is_numeric_array(value):
            del sections["data"][name]
            arrays.append(_array_part(name, _array(value, f"data.{name}"), f"data.{name}"))
    for name, variable in sections.get("variables", {}).items():
        if isinstance(variable, Mapping):
            sections["variables"][name] = dict(variable) | {
                field: moved(variable[field], f"{name}__{field}", f"variables.{name}.{field}")
                for field in ("start", "lower", "upper")
                if field in variable
            }
    patterns = {
        key: moved(problem[key], key, key) for key in ("inputs", "targets") if key in problem
    }
    return {**problem, **sections, **patterns}


def _is_numeric_array(value: Any) -> bool:
    if not hasattr(value, "__array__"):
        return False
    array = np.asarray(value)
    return array.ndim > 0 and array.dtype.kind in _NUMERIC_KINDS


def _array(values: Any, where: str) -> NDArray[Any]:
    if np.ma.is_masked(values):
        message = "the array has masked entries; choose their values with its method filled()"
        raise InputError("invalid_data", message, where)
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError("invalid_data", "an array must be rectangular", where) from None


def _array_part(name: object, array: NDArray[Any], where: str) -> Part:
    if not isinstance(name, str) or not name.isidentifier():
        rule = "a name has letters, digits and underscores, and does not begin with a digit"
        raise InputError("invalid_field", rule, where)
    if array.dtype.kind not in _NUMERIC_KINDS:
        raise _not_numbers(array, where)
    file = io.BytesIO()
    np.save(file, array)
    return Part("data", f"{name}.npy", file.getvalue())


def _not_numbers(array: NDArray[Any], where: str) -> InputError:
    message = f"expected real numbers in a dense array, not dtype {array.dtype}"
    return InputError("invalid_data", message, where)


def plain(value: Any, where: str) -> Any:
    """The same in the types that JSON has."""
    if isinstance(value, _JSON_SCALARS):
        return value
    if isinstance(value, Job):
        return value.id
    if isinstance(value, Mapping):
        prefix = f"{where}." if where else ""
        for key in value:
            if not isinstance(key, str):
                message = f"a key should be a string, not {key!r}"
                raise InputError("invalid_field", message, where or "problem")
        return {key: plain(entry, prefix + key) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        if set(map(type, value)).issubset(_JSON_SCALARS):
            return list(value)
        return [plain(entry, f"{where}[{k}]") for k, entry in enumerate(value)]
    if hasattr(value, "__array__"):
        array = _array(value, where)
        if array.dtype.kind not in _NUMERIC_KINDS + "UO":
            raise _not_numbers(array, where)
        return plain((array.astype(float) if array.dtype.kind == "f" else array).tolist(), where)
    expected = "a formula as a string" if callable(value) else "a number, a string or a dense array"
    raise InputError("invalid_field", f"expected {expected}, not {type(value).__name__}", where)
