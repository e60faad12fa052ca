"""A network's members, and how each enters its calculation."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from gridlace.network.documents.feeder import Allowance

MemberStanding = Literal["computed", "assumed", "allowance", "cut_off"]


class Member(BaseModel):
    """The root, or a feeder that a member lists as `downstream`."""

    id: str
    upstream: str | None
    node: str | None = Field(None, description="Of the feeder above, where it is fed.")
    allowance: Allowance | None = None
    standing: MemberStanding = Field(
        "cut_off",
        description="`computed`: it has envelopes. `assumed`: its assumed loads stand in for a "
        "state. `allowance`: it is taken to draw anything within that. `cut_off`: nothing is "
        "known of a feeder above it, or it is the root.",
    )
    exists: bool = Field(True, description="False unless a feeder is in service under this id.")
    misfit: str | None = Field(None, description="Why it cannot be joined to the feeder above it.")


class Network(BaseModel):
    """A network as it is now, and what is served in it for one moment."""

    root: str
    at: datetime
    members: list[Member] = Field(description="Each after the one that feeds it.")
