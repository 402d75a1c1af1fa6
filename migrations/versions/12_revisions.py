"""Each twin counts the writes to it. Uploads, which live for seconds, are stored without compression."""

import sqlalchemy as sa
from alembic import op

revision = "revisions"
down_revision = "shops"


def upgrade() -> None:
    op.add_column("twins", sa.Column("revision", sa.BigInteger, nullable=False, server_default="0"))
    op.execute("ALTER TABLE uploads ALTER content SET STORAGE EXTERNAL")
