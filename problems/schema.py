"""The shapes of a model and of a job's options."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Variable(_Strict):
    shape: Any = None
    start: Any = 0
    lower: Any = None
    upper: Any = None


class Model(_Strict):
    """Numbers and arrays are `Any` here: NumPy checks them far faster, when the model is built."""

    kind: Literal["model"] = "model"
    name: str | None = None
    data: dict[str, Any] = Field(default_factory=dict)
    variables: dict[str, Variable]
    define: dict[str, str] = Field(default_factory=dict)
    minimize: str | None = None
    maximize: str | None = None


class Options(_Strict):
    method: Literal["auto", "async"] = "auto"
    step: Literal["auto", "lbfgs"] = "auto"
    actors: int | None = None
    tolerance: float | None = None
    time_limit: float = 3600
    max_iterations: int | None = None
    priority: int = 0
