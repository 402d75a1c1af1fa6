"""A planner's data by period, and the manufacturing strategies decided on it."""

import sqlalchemy as sa
from alembic import op

revision = "strategy"
down_revision = "erp"


def upgrade() -> None:
    op.create_table(
        "strategy_versions",
        _twin_id("strategy_versions"),
        sa.Column("version", sa.Integer),
        sa.Column("base_version", sa.Integer, nullable=False),
        sa.Column("period_unit", sa.Text),
        sa.Column("rows", sa.Integer, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now()),
        sa.PrimaryKeyConstraint("twin_id", "version", name="strategy_versions_pk"),
    )
    op.create_table(
        "strategy_rows",
        sa.Column("twin_id", sa.Integer),
        sa.Column("section", sa.Text),
        sa.Column("name", sa.Text(collation="C")),
        sa.Column("period_number", sa.Integer),
        sa.Column("version", sa.Integer),
        sa.Column("document", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint(
            "twin_id", "section", "name", "period_number", "version", name="strategy_rows_pk"
        ),
    )
    op.create_table(
        "strategy_decisions",
        sa.Column("id", sa.Uuid),
        sa.Column("number", sa.BigInteger, sa.Identity(), nullable=False),
        _twin_id("strategy_decisions"),
        sa.Column("data_version", sa.Integer, nullable=False),
        sa.Column("period_number", sa.Integer, nullable=False),
        sa.Column("period", sa.Text, nullable=False),
        sa.Column("basis", sa.Text, nullable=False),
        sa.Column("net_profit", sa.Double, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now()),
        sa.Column("document", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("id", name="strategy_decisions_pk"),
    )
    op.create_index("strategy_decisions_twin_id_number_ix", "strategy_decisions", ["twin_id", "number"])
    op.create_table(
        "strategy_triggers",
        _twin_id("strategy_triggers"),
        sa.Column("document", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", name="strategy_triggers_pk"),
    )


def _twin_id(table: str) -> sa.Column[int]:
    return sa.Column(
        "twin_id", sa.Integer, sa.ForeignKey("twins.id", name=f"{table}_twin_id_fk"), nullable=False
    )
