"""A random mark of each twin's models and erasures, for caches: a count repeats after a restore."""

import sqlalchemy as sa
from alembic import op

revision = "editions"
down_revision = "stock"


def upgrade() -> None:
    op.add_column("twins", sa.Column("edition", sa.BigInteger, nullable=False, server_default="0"))
    op.execute("UPDATE twins SET edition = random() * 2 ^ 62")
