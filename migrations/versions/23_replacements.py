"""What imports need to replace and remove orders: digests, holds from files, and the orders' former rows."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "replacements"
down_revision = "taken_by_erased"

_INSTANT = sa.DateTime(timezone=True)


def _create(name: str, *columns: sa.Column[Any], key: tuple[str, ...] = ()) -> None:
    op.create_table(
        name,
        sa.Column("order_id", sa.Text),
        sa.Column("twin_id", sa.Integer),
        sa.Column("number", sa.Integer),
        *columns,
        sa.PrimaryKeyConstraint("order_id", "twin_id", "number", *key, name=f"{name}_pk"),
    )


def _columns(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name in names.split()]


def upgrade() -> None:
    op.add_column("orders", sa.Column("digest", sa.BigInteger))
    op.add_column(
        "order_statuses", sa.Column("is_imported", sa.Boolean, nullable=False, server_default="false")
    )
    _create(
        "replacements",
        sa.Column("at", _INSTANT, nullable=False),
        sa.Column("is_removal", sa.Boolean, nullable=False),
        sa.Column("last_commit_id", sa.BigInteger),
    )
    op.create_index("replacements_twin_id_at_ix", "replacements", ["twin_id", "at"])
    _create(
        "replaced_events",
        sa.Column("id", sa.BigInteger),
        *_columns(sa.Text, "activity agent attributes"),
        *_columns(_INSTANT, "started_at completed_at"),
        key=("id",),
    )
    _create(
        "replaced_orders",
        *_columns(_INSTANT, "first_event_at last_event_at closed_at"),
        sa.Column("judged_by", sa.Integer),
        sa.Column("lead_time", sa.Double),
        sa.Column("digest", sa.BigInteger),
    )
    _create(
        "replaced_order_terms",
        *_columns(_INSTANT, "known_at released_at earliest_at due_at lost_at promised_at"),
        *_columns(sa.Text, "class customer segment profit attributes lines cleared"),
        key=("known_at",),
    )
    _create(
        "replaced_order_statuses",
        sa.Column("since", _INSTANT),
        sa.Column("status", sa.Text),
        sa.Column("is_imported", sa.Boolean),
        key=("since",),
    )
