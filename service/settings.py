"""How the service is set up: by flags, else by PARTITA_ variables, else by default."""

import os
from pathlib import Path
from typing import Any

from pydantic import Field, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from partita.service.errors import StartError


def _usable_cpus() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="PARTITA_", env_ignore_empty=True)

    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=0, le=65535)
    data_dir: Path = Path("partita-data")
    cpus: int = Field(default_factory=_usable_cpus, ge=1, le=1024)
    actor_reserve_mb: int = Field(default=256, ge=0, le=1024)
    no_auth: bool = False
    api_key: SecretStr | None = None


def read_settings(**flags: Any) -> Settings:
    """A flag that is None was not given."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as invalid:
        fault = invalid.errors()[0]
        name = str(fault["loc"][0])
        place = f"--{name.replace('_', '-')} or PARTITA_{name.upper()}"
        raise StartError(f"{place}: {fault['msg']}, not {fault['input']!r}") from None
