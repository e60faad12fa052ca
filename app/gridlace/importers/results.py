"""What an import gives, and how it is written to folders."""

import json
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gridlace.importers.report import Report
from gridlace.network.documents.faults import GridlaceError

_FOLDER_CHARACTERS_MAX = 60


@dataclass
class ImportedFeeder:
    """One feeder's documents, as `gridlace.compute` takes them."""

    name: str
    report: Report
    feeder: dict[str, Any] = field(repr=False)
    # None where the source holds no loads.
    state: dict[str, Any] | None = field(repr=False)
    # The largest difference from the source's own tool; None where there is no tool.
    difference_pu: float | None = None
    # Where it was written, if it was.
    folder: Path | None = None
    # Its folder's name, by which a server and the other feeders of its network know it.
    id: str = ""


@dataclass
class ImportResult:
    """The feeders of a model, and why any others are missing."""

    # About the model as a whole.
    report: Report
    feeders: list[ImportedFeeder] = field(default_factory=list)
    # Why, by the feeder's name.
    refusals: dict[str, str] = field(default_factory=dict)

    @property
    def is_network(self) -> bool:
        """If so, its feeders are computed together, and `report` sums up all of theirs."""
        return any(_linked(each.feeder) for each in self.feeders)

    @property
    def documents(self) -> dict[str, tuple[dict[str, Any], dict[str, Any] | None]]:
        """Each feeder and its state by id, as `gridlace.compute_network` takes them."""
        return {each.id: (each.feeder, each.state) for each in self.feeders}


def write_folders(result: ImportResult, out: Path) -> None:
    stale = _stale_folders(result.feeders, out)
    for imported in result.feeders:
        imported.folder = out / imported.id
        _write(imported.folder, imported)
    for folder in stale:
        try:
            (folder / "feeder.json").replace(folder / "feeder.json.old")
        except OSError as error:
            raise GridlaceError(f"cannot write {folder}: {error.strerror}") from None
        remark = "left by an earlier import of this network, so feeder.json is now feeder.json.old"
        result.report.add("warning", remark, folder.name)


def _stale_folders(feeders: list[ImportedFeeder], out: Path) -> list[Path]:
    """Those that are not written now, and that old or new links join to one that is."""
    links = {each.id: _linked(each.feeder) for each in feeders}
    found = {file.parent.name: file for file in out.glob("*/feeder.json")}
    others = found.keys() - links.keys()
    joined: dict[str, set[str]] = defaultdict(set)
    for name, linked in [*links.items(), *((name, _links_in(found[name])) for name in others)]:
        for other in linked:
            joined[name].add(other)
            joined[other].add(name)
    reached, pending = set(links), list(links)
    for name in pending:
        pending += joined[name] - reached
        reached |= joined[name]
    return [out / name for name in sorted(reached & others)]


def _linked(feeder: dict[str, Any]) -> list[str]:
    names = [feeder.get("upstream"), *(each["feeder"] for each in feeder.get("downstream", ()))]
    return [str(name) for name in names if name is not None]


def _links_in(file: Path) -> list[str]:
    """A file that is no feeder joins nothing, and is for `compute` and `push` to refuse."""
    try:
        return _linked(json.loads(file.read_bytes()))
    except (OSError, ValueError, RecursionError, AttributeError, KeyError, TypeError):
        return []


def folder_name(name: str, taken: set[str]) -> str:
    """One that stays inside the folder, and differs from the others on any file system."""
    stem = re.sub(r"[^\w.-]+", "-", name)[:_FOLDER_CHARACTERS_MAX].strip("-.") or "feeder"
    name, copy = stem, 1
    while name.casefold() in taken:
        copy += 1
        name = f"{stem}-{copy}"
    taken.add(name.casefold())
    return name


def _write(folder: Path, imported: ImportedFeeder) -> None:
    """Neither file is left half written, and an earlier import's state does not outlive it."""
    documents = {"feeder.json": imported.feeder, "state.json": imported.state}
    drafts = {name: folder / f".{name}.draft" for name, each in documents.items() if each}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, draft in drafts.items():
            draft.write_text(row_by_row(documents[name] or {}), encoding="utf-8")
        (folder / "state.json").unlink(missing_ok=True)
        for name, draft in drafts.items():
            draft.replace(folder / name)
    except OSError as error:
        raise GridlaceError(f"cannot write {folder}: {error.strerror}") from None


def row_by_row(document: dict[str, Any]) -> str:
    """A line for each element, so that the file can be searched, edited and compared."""
    members = []
    for name, value in document.items():
        text = json.dumps(value, ensure_ascii=False)
        if isinstance(value, list) and value:
            rows = ",\n    ".join(json.dumps(each, ensure_ascii=False) for each in value)
            text = f"[\n    {rows}\n  ]"
        members.append(f'  "{name}": {text}')
    return "{\n" + ",\n".join(members) + "\n}\n"
