"""Networks of feeders."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0014"
down_revision = "0013"

_ID = sa.Text(collation="C")


def _added() -> list[tuple[str, sa.Column[Any]]]:
    return [
        ("feeders", sa.Column("upstream", _ID)),
        ("feeders", sa.Column("network", _ID)),
        ("feeders", sa.Column("misfit", sa.Text)),
        ("feeders", sa.Column("stands_in", sa.Boolean, nullable=False, server_default="false")),
        ("states", sa.Column("failed_on", sa.Integer)),
    ]


def upgrade() -> None:
    for table, column in _added():
        op.add_column(table, column)
    for name in ("upstream", "network"):
        only = sa.text(f"{name} IS NOT NULL")
        op.create_index(f"feeders_by_{name}", "feeders", [name], postgresql_where=only)
    op.create_table(
        "links",
        sa.Column("above", _ID, sa.ForeignKey("feeders.id"), primary_key=True),
        sa.Column("below", _ID, primary_key=True),
        sa.Column("document", sa.Text, nullable=False),
    )
    op.create_index("links_by_below", "links", ["below"])
    op.create_table(
        "forecast_plans",
        sa.Column(
            "state_id",
            sa.BigInteger,
            sa.ForeignKey("states.id", ondelete="CASCADE"),
            primary_key=True,
        ),
        sa.Column("feeder_version", sa.Integer, nullable=False),
        sa.Column("last_rank", sa.BigInteger, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )


def downgrade() -> None:
    op.drop_table("forecast_plans")
    op.drop_table("links")
    for table, column in _added():
        op.drop_column(table, column.name)
