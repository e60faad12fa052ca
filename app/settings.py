"""What a deployment sets through `GRIDLACE_*` environment variables."""

import re
from typing import Literal, NamedTuple

from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.network.faults import GridlaceError

_PREFIX = "GRIDLACE_"


class SetupError(GridlaceError):
    """The service cannot start as it is set up."""


class SolverOptions(NamedTuple):
    # For LP or NLP on one interval, all its rounds together.
    time_limit_s: float = 30.0
    # Any solver that Pyomo knows and that takes Ipopt's options.
    nlp_solver: str = "pounce"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True)

    database_url: SecretStr | None = None
    admin_key: SecretStr | None = None
    body_max_mib: int = Field(64, ge=1, le=512)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    access_log: bool = False
    solver_time_limit_s: float = Field(SolverOptions().time_limit_s, gt=0, le=86_400)
    nlp_solver: str = SolverOptions().nlp_solver

    @property
    def solver_options(self) -> SolverOptions:
        return SolverOptions(self.solver_time_limit_s, self.nlp_solver)

    @field_validator("admin_key")
    @classmethod
    def _fits_a_header(cls, key: SecretStr | None) -> SecretStr | None:
        if key and not re.fullmatch("[!-~]+", key.get_secret_value()):
            raise ValueError("a key is printable ASCII with no spaces")
        return key

    @field_validator("log_level", mode="before")
    @classmethod
    def _in_any_case(cls, level: str) -> str:
        return level.lower()


def read_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        # Worded here because pydantic's own text repeats the value, which may be a secret.
        faults = (
            f"{_PREFIX}{str(each['loc'][0]).upper()}: {each['msg']}" for each in error.errors()
        )
        raise SetupError("\n".join(faults)) from None
