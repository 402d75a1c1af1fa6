"""What erased orders took from a stock position."""

import sqlalchemy as sa
from alembic import op

revision = "taken_by_erased"
down_revision = "erased_names"


def upgrade() -> None:
    op.add_column("stock_positions", sa.Column("taken_by_erased", sa.JSON))
