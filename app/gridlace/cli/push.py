"""`gridlace push`: a folder of feeders and states, sent to a server."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple
from urllib.parse import urlsplit

import typer

from gridlace.cli import table_options as flags
from gridlace.cli.tables import print_table, tracked
from gridlace.importers.options import TableOptions
from gridlace.library.inputs import GridlaceWarning, read_feeder, read_state
from gridlace.library.networks import case_files
from gridlace.network.documents.faults import Fault, GridlaceError, quoted
from gridlace.network.documents.feeder import Feeder
from gridlace.network.documents.networks import networks_of

if TYPE_CHECKING:
    from gridlace.client import Client, Run

_WAIT_MAX_S = 600


class _Case(NamedTuple):
    id: str
    feeder: Feeder
    state: bytes | None


def push(
    folder: Annotated[
        Path,
        typer.Argument(metavar="DIR", help="A folder with a feeder.json, or a folder of those."),
    ],
    key: Annotated[
        str, typer.Option(envvar=["GRIDLACE_KEY", "GRIDLACE_ADMIN_KEY"], help="An operator's key.")
    ],
    url: Annotated[str, typer.Option(envvar="GRIDLACE_URL")] = "http://127.0.0.1:8000",
    wait: Annotated[
        int, typer.Option(min=0, max=_WAIT_MAX_S, help="Seconds to wait for each run to end.")
    ] = 0,
    timezone: flags.Timezone = None,
    unit: flags.Unit = None,
    date_order: flags.Order = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    interval_s: flags.IntervalSeconds = None,
) -> None:
    """Send imported feeders and their states to a server. Each folder's name is its id."""
    from gridlace.client import Client

    check_address(url, key)
    options = flags.table_options(timezone, unit, date_order, decimal, encoding, interval_s)
    # All are checked before any is sent, so that a slip in one file changes nothing.
    # The server repeats each warning, beside its own.
    with warnings.catch_warnings(action="ignore", category=GridlaceWarning):
        files = tracked(list(case_files(folder).items()), "Checking")
        cases = [_read(name, feeder, state, options) for name, (feeder, state) in files]
    with Client(url, key) as client:
        sender = _Sender(client)
        try:
            sender.send(_in_order(client, cases), wait)
        finally:
            if sender.rows:
                print_table("<>><", [["feeder", "version", "run", "status"], *sender.rows.values()])
    if sender.failures:
        raise GridlaceError("\n".join(sender.failures))


def check_address(url: str, key: str) -> None:
    try:
        parts = urlsplit(url)
        is_usable = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_usable = False
    if not (is_usable and url.isprintable()):
        raise typer.BadParameter("an address begins with http:// or https://", param_hint="--url")
    if not (key.strip() and key.isascii() and key.strip().isprintable()):
        raise typer.BadParameter("a key is printable ASCII", param_hint="--key")


def _read(name: str, feeder_file: Path, state_file: Path | None, options: TableOptions) -> _Case:
    feeder = read_feeder(feeder_file)
    state = read_state(state_file, feeder, options) if state_file else None
    return _Case(
        name, feeder, state.model_dump_json(exclude_unset=True).encode() if state else None
    )


def _warn(feeder_id: str, doubts: list[Fault]) -> None:
    for doubt in doubts:
        print(f"warning: {quoted(feeder_id)}: {doubt}", file=sys.stderr)


def _in_order(client: "Client", cases: list[_Case]) -> list[_Case]:
    """Each member of a network after the one that feeds it, which may be on the server already."""
    from gridlace.client import ApiError

    feeders = {case.id: case.feeder for case in cases}
    wanted = [each.upstream for each in feeders.values()]
    for name in wanted:
        if name and name not in feeders:
            try:
                feeders[name] = client.feeder(name)
            except ApiError as error:
                if error.status != HTTPStatus.NOT_FOUND:
                    raise
                break
            wanted.append(feeders[name].upstream)
    members = [name for network in networks_of(feeders) for name in network]
    position = {name: at for at, name in enumerate(members)}
    return sorted(cases, key=lambda case: position.get(case.id, -1))


class _Sender:
    """Notes what the server took, and what went wrong."""

    def __init__(self, client: "Client") -> None:
        self._client = client
        self.rows: dict[str, list[str]] = {}
        self.failures: list[str] = []

    def send(self, cases: list[_Case], wait_s: int) -> None:
        """States follow all feeders and wait for none, so that a network's share a calculation."""
        client, runs = self._client, []
        for case in tracked(cases, "Sending feeders"):
            with self._noting(case.id):
                document = case.feeder.model_dump_json(exclude_unset=True).encode()
                stored = client.put_feeder(case.id, document, wait_s=0)
                _warn(case.id, [*stored.warnings, *stored.protocol_warnings])
                self.rows[case.id] = [case.id, str(stored.version), "-", "no state"]
        for case in tracked(cases, "Sending states"):
            with self._noting(case.id):
                if case.state and case.id in self.rows:
                    runs.append(run := client.post_state(case.id, case.state))
                    _warn(case.id, run.warnings)
                    self._note(run)
        for run in tracked(runs if wait_s else [], "Waiting"):
            with self._noting(run.feeder):
                self._note(client.run(run.id, wait_s=wait_s))

    def _note(self, run: "Run") -> None:
        self.rows[run.feeder][2:] = str(run.id), run.status
        if run.status == "failed":
            self.failures += [f"{quoted(run.feeder)}: run {run.id} failed: {e}" for e in run.errors]
        else:
            _warn(run.feeder, run.errors)

    @contextmanager
    def _noting(self, feeder_id: str) -> Iterator[None]:
        from gridlace.client import ApiError

        try:
            yield
        except ApiError as error:
            if error.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
                raise
            self.failures.append(f"{quoted(feeder_id)}: {error}")
