"""An order's terms gain attributes, lines and the company's own promise."""

import sqlalchemy as sa
from alembic import op

revision = "order_attributes"
down_revision = "revisions"


def upgrade() -> None:
    op.add_column("order_terms", sa.Column("attributes", sa.Text))
    op.add_column("order_terms", sa.Column("lines", sa.Text))
    op.add_column("order_terms", sa.Column("promised_at", sa.DateTime(timezone=True)))
