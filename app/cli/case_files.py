"""Reads the feeder and state files that the commands without a server take."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.network.faults import DocumentError, GridlaceError
from app.network.feeder import Feeder
from app.network.reading import read_json, validate
from app.network.state import State

if TYPE_CHECKING:
    from app.engines.dispatch import Calculator

FeederFile = Annotated[Path, typer.Argument(metavar="FEEDER", help="A feeder document (JSON).")]
StateFile = Annotated[Path, typer.Argument(metavar="STATE", help="A state document (JSON).")]


def read_case(feeder_file: Path, state_file: Path) -> tuple[Feeder, State, "Calculator"]:
    """Both documents, checked, with the feeder's warnings printed."""
    from app.network.checks import check_feeder, check_state

    with _naming(feeder_file):
        feeder = validate(Feeder, read_json(feeder_file.read_bytes()))
        for warning in check_feeder(feeder):
            print(f"warning: {feeder_file}: {warning}", file=sys.stderr)
    with _naming(state_file):
        state = validate(State, read_json(state_file.read_bytes()))
        check_state(feeder, state)

    from app.engines.dispatch import Calculator
    from app.settings import read_settings

    return feeder, state, Calculator(feeder, read_settings().solver_options)


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise GridlaceError(f"cannot read {file}: {error.strerror}") from None
    except DocumentError as error:
        raise GridlaceError("\n".join(f"{file}: {fault}" for fault in error.faults)) from None
