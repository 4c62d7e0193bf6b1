"""The checks that are cheap enough to make before a job is accepted."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from partita.problems.errors import InputError, suggestion
from partita.problems.formula.names import names_used
from partita.problems.formula.syntax import KEYWORDS, parse
from partita.problems.schema import Model, Options, Variable

# Formulas beyond this many characters in all are left to the actor that builds the model.
FORMULA_BUDGET = 50_000

_Schema = TypeVar("_Schema", Model, Options)

_EXPECTED = {
    "dict_type": "should be an object",
    "model_type": "should be an object",
    "string_type": "should be a string",
    "float_type": "should be a number",
    "int_type": "should be a whole number",
    "int_from_float": "should be a whole number",
    "int_parsing_size": "should be a smaller number",
    "bool_type": "should be true or false",
    "list_type": "should be a list",
    "too_short": "should have at least one entry",
}


def validate_model(fields: Any) -> Model:
    model = _validate(Model, fields)
    sections = {"data": model.data, "variables": model.variables, "define": model.define}
    for section, names in sections.items():
        for name in names:
            check_name(name, f"{section}.{name}")
    return model


def validate_options(fields: Any) -> Options:
    return _validate(Options, {} if fields is None else fields)


def check_name(name: str, where: str) -> None:
    if name in KEYWORDS:
        raise InputError("invalid_field", f"'{name}' is a keyword, so it cannot be a name", where)
    if not name.isidentifier():
        rule = "use letters, digits and underscores, and do not begin with a digit"
        raise InputError("invalid_field", f"'{name}' cannot be a name: {rule}", where)


def check_formulas(model: Model, names_in_files: Iterable[str]) -> None:
    """Refuse bad syntax and unknown names."""
    declared = {*model.data, *model.variables, *model.define, *names_in_files}
    budget = FORMULA_BUDGET
    for field, text in _possible_formulas(model):
        if isinstance(text, str) and len(text) <= budget:
            budget -= len(text)
            names_used(parse(field, text), declared)


def _possible_formulas(model: Model) -> Iterator[tuple[str, Any]]:
    yield from ((f"data.{name}", value) for name, value in model.data.items())
    for name, variable in model.variables.items():
        yield from ((f"variables.{name}.{field}", value) for field, value in variable)
        if isinstance(variable.shape, list):
            yield from ((f"variables.{name}.shape", size) for size in variable.shape)
    yield from ((f"define.{name}", text) for name, text in model.define.items())
    yield "minimize", model.minimize
    yield "maximize", model.maximize


def _validate(schema: type[_Schema], fields: Any) -> _Schema:
    try:
        return schema.model_validate(fields)
    except ValidationError as invalid:
        errors = [_explained(schema, fault) for fault in invalid.errors()[:100]]
    # Another kind of problem explains its unknown fields, and a misspelt field a missing one.
    ranks = {"not_supported": 0, "unknown_field": 1}
    raise min(errors, key=lambda error: ranks.get(error.code, 2))


def _explained(schema: type[Model | Options], fault: ErrorDetails) -> InputError:
    path, value = [str(part) for part in fault["loc"]], fault["input"]
    where = ".".join(["options", *path] if schema is Options else path or ["problem"])
    name = path[-1] if path else where
    if fault["type"] == "extra_forbidden":
        owner = Variable if len(path) > 1 else schema
        if reason := owner.unsupported_fields.get(name):
            return InputError("not_supported", f"'{name}' is not supported: {reason}", where)
        noun = "option" if owner is Options else "field"
        return unknown_field(noun, name, owner.model_fields, where)
    if fault["type"] == "literal_error":
        choices = get_args(schema.model_fields[name].annotation)
        offer = "use " + " or ".join(map(repr, choices))
        if value in schema.unsupported_values.get(name, ()):
            return InputError("not_supported", f"{name} '{value}' is not supported; {offer}", where)
        hint = suggestion(value, choices) if isinstance(value, str) else ""
        message = f"{_shown(value)} is not a known {name}{hint or f'; {offer}'}"
    elif fault["type"] == "missing":
        message = f"'{name}' is missing"
    else:
        wording = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
        message = f"'{name}' {_EXPECTED.get(fault['type'], wording)}, not {_shown(value)}"
    return InputError("invalid_field", message, where)


def unknown_field(noun: str, name: str, known: Iterable[str], where: str) -> InputError:
    known = list(known)
    hint = suggestion(name, known) or f"; the known ones are {', '.join(known)}"
    return InputError("unknown_field", f"unknown {noun} '{name}'{hint}", where)


def _shown(value: Any) -> str:
    if value and isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 60 else text[:57] + "..."
