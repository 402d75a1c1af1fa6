"""Job shops, their snapshots and the reports from their floors."""

import sqlalchemy as sa
from alembic import op

revision = "shops"
down_revision = "strategy"

Timestamp = sa.DateTime(timezone=True)


def _twin(table: str) -> sa.Column[int]:
    return sa.Column("twin_id", sa.Integer, sa.ForeignKey("twins.id", name=f"{table}_twin_id_fk"))


def upgrade() -> None:
    op.create_table(
        "shops",
        _twin("shops"),
        sa.Column("version", sa.Integer),
        sa.Column("created_at", Timestamp, nullable=False, server_default=sa.func.now()),
        sa.Column("document", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", "version", name="shops_pk"),
    )
    op.create_table(
        "shop_snapshots",
        _twin("shop_snapshots"),
        sa.Column("as_of", Timestamp),
        sa.Column("document", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", "as_of", name="shop_snapshots_pk"),
    )
    op.create_table(
        "shop_reports",
        _twin("shop_reports"),
        sa.Column("at", Timestamp),
        sa.Column("digest", sa.LargeBinary),
        sa.Column("number", sa.BigInteger, sa.Identity(), nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("is_final", sa.Boolean, nullable=False),
        sa.Column("document", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", "at", "digest", name="shop_reports_pk"),
    )
