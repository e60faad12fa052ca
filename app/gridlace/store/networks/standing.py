"""How each member of a network enters its calculation at some moment."""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, text

from gridlace.network.documents.faults import quoted
from gridlace.network.documents.feeder import Downstream
from gridlace.resources.networks import Member, MemberStanding, Network
from gridlace.store.envelopes import capping
from gridlace.store.errors import ConflictError, NotFoundError
from gridlace.store.feeders import feeders
from gridlace.store.networks import membership

_IN_FORCE = """
    SELECT * FROM (
        SELECT * FROM segments WHERE feeder_id = f.id AND served_until IS NULL AND ends_at > :at
        ORDER BY ends_at LIMIT 1
    ) s WHERE starts_at <= :at AND run_id IS NOT NULL
"""
_MEMBERS = text(f"""
SELECT f.id, f.upstream, f.misfit, f.stands_in, EXISTS ({_IN_FORCE}) AS is_served
FROM feeders f WHERE f.network = :network
""")
_LINKS = text("""
SELECT l.above, l.document, below.id IS NOT NULL AS is_stored, below.misfit
FROM feeders f JOIN links l ON l.above = f.id
LEFT JOIN feeders below ON below.id = l.below AND below.retired_at IS NULL
WHERE f.network = :network ORDER BY l.below
""")
# One that serves nothing is taken as it was when the run was issued.
_SERVING = text(f"""
SELECT f.id, coalesce(r.feeder_version, (
    SELECT max(version) FROM feeder_versions
    WHERE feeder_id = f.id AND stored_at <= (SELECT finished_at FROM runs WHERE id = :run)
)) AS version, s.run_id, s.state_id, s.interval_start
FROM feeders f LEFT JOIN LATERAL ({_IN_FORCE}) s ON true LEFT JOIN runs r ON r.id = s.run_id
WHERE f.network = :network
""")


class Serving(NamedTuple):
    """A member's version at some moment, and what it serves then, if anything."""

    version: int
    run_id: int | None
    state_id: int | None
    interval_start: datetime | None
    # After overrides.
    envelopes_w: tuple[list[int], list[int]] | None = None


def read(db: Connection, feeder_id: str, at: datetime) -> Network:
    feeders.version_in_service(db, feeder_id)
    if (root := membership.network_of(db, feeder_id)) is None:
        raise NotFoundError(f"feeder {quoted(feeder_id)} is in no network")
    given = {"network": root, "at": at}
    rows = {row.id: row for row in db.execute(_MEMBERS, given)}
    below: dict[str, list[Member]] = {}
    for row in db.execute(_LINKS, given):
        link = Downstream.model_validate_json(row.document)
        fields = {"node": link.node, "allowance": link.allowance, "misfit": row.misfit}
        member = Member(id=link.feeder, upstream=row.above, exists=row.is_stored, **fields)
        below.setdefault(row.above, []).append(member)
    if root not in rows:
        raise ConflictError("the network has just changed; ask again")
    members = [Member(id=root, upstream=rows[root].upstream, misfit=rows[root].misfit)]
    standings: dict[str, MemberStanding] = {}
    for member in members:
        own = rows.get(member.id) if member.misfit is None else None
        is_root = member.id == root
        if own and own.is_served:
            member.standing = "computed"
        elif not (is_root or standings[member.upstream or ""] in ("computed", "assumed")):
            member.standing = "cut_off"
        elif own and own.stands_in:
            member.standing = "assumed"
        else:
            member.standing = "cut_off" if is_root else "allowance"
        if (own or is_root) and member.id not in standings:
            standings[member.id] = member.standing
            members += below.get(member.id, [])
    return Network(root=root, at=at, members=members)


def serving(db: Connection, feeder_id: str, at: datetime, run_id: int) -> dict[str, Serving]:
    """By member of the network in which this feeder serves this run."""
    db.execute(text("SET LOCAL jit = off"))
    given = {"network": membership.network_of(db, feeder_id), "at": at, "run": run_id}
    found = {row.id: Serving(*row[1:]) for row in db.execute(_SERVING, given) if row.version}
    instants = [
        capping.Instant(name, each.version, each.run_id, each.interval_start, at)
        for name, each in found.items()
        if each.run_id and each.interval_start
    ]
    for instant, watts in zip(instants, capping.watts(db, instants), strict=True):
        found[instant.feeder] = found[instant.feeder]._replace(envelopes_w=watts)
    return found
