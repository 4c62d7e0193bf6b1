"""From the bytes a user sent to a model, its options and its arrays."""

from pathlib import PurePosixPath
from typing import Any, Literal, NamedTuple, get_args

from numpy.typing import NDArray

from partita.problems.classes import ProblemClass, check_method
from partita.problems.data_files import DataFiles, find_arrays
from partita.problems.errors import InputError, suggestion
from partita.problems.json_text import parse_json
from partita.problems.schema import Model, Options
from partita.problems.validation import (
    check_formulas,
    unknown_field,
    validate_model,
    validate_options,
)

_REQUEST_FIELDS = ("problem", "options")

ProblemFormat = Literal["json", "mps", "lp"]
FORMATS: tuple[ProblemFormat, ...] = get_args(ProblemFormat)


class Inputs(NamedTuple):
    """A job's files, as they were sent."""

    problem: bytes
    data_files: DataFiles = ()
    problem_format: ProblemFormat = "json"
    structure: bytes | None = None


class Request(NamedTuple):
    name: str | None
    problem_class: ProblemClass  # as far as can be told without building the problem
    options: Options


def load_problem(problem: bytes, data_files: DataFiles) -> tuple[Model, dict[str, NDArray[Any]]]:
    """`problem` is a model's JSON, bare or in its request. The arrays may be read-only views."""
    model = validate_model(_split_request(parse_json(problem))[0])
    return model, {name: load() for name, load in find_arrays(data_files).items()}


def check_request(inputs: Inputs, overrides: bytes = b"") -> Request:
    """Refuse what can be refused without building the problem. `overrides` is JSON options."""
    if inputs.problem_format != "json" or inputs.structure is not None:
        raise InputError("not_supported", "linear programs are not supported", "file")
    model_fields, option_fields = _split_request(parse_json(inputs.problem))
    model = validate_model(model_fields)
    if overrides.strip():
        option_fields = _overridden(option_fields, overrides)
    options = validate_options(option_fields)
    check_formulas(model, find_arrays(inputs.data_files))
    check_method("smooth", options)
    return Request(model.name, "smooth", options)


def format_of(file_name: str) -> ProblemFormat:
    """Any name will do for JSON, except one that promises another format."""
    suffix = PurePosixPath(file_name.lower().removesuffix(".gz")).suffix
    if suffix == ".nl":
        message = f"{suffix} files are not supported; write the model as JSON"
        raise InputError("not_supported", message, file_name)
    if suffix in (".npy", ".npz", ".csv", ".dec"):
        raise InputError("invalid_file", "this goes with a problem, but is not one", file_name)
    return next((name for name in FORMATS if suffix == f".{name}"), "json")


def _split_request(document: Any) -> tuple[Any, Any]:
    if not isinstance(document, dict):
        return document, None
    if "problem" not in document and "variables" in document:
        if "options" in document:
            message = 'options go beside the model, as in {"problem": {...}, "options": {...}}'
            raise InputError("unknown_field", message, "options")
        return document, None
    if "kind" in document or not any(suggestion(key, _REQUEST_FIELDS) for key in document):
        return document, None
    for key in document:
        if key not in _REQUEST_FIELDS:
            raise unknown_field("field", key, _REQUEST_FIELDS, key)
    if "problem" not in document:
        raise InputError("invalid_field", "'problem' is missing", "problem")
    return document["problem"], document.get("options")


def _overridden(option_fields: Any, overrides: bytes) -> Any:
    try:
        extra = parse_json(overrides)
    except InputError as error:
        where = f"options, {error.where}" if error.where else "options"
        raise InputError(error.code, error.message, where) from None
    if isinstance(option_fields, dict) and isinstance(extra, dict):
        return option_fields | extra
    if extra is None or not isinstance(option_fields, dict | None):
        return option_fields
    return extra
