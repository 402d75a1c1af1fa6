"""The keyed hashes of erased names, and each twin's key."""

import sqlalchemy as sa
from alembic import op

revision = "erased_names"
down_revision = "claims"


def upgrade() -> None:
    op.create_table(
        "erasure_keys",
        sa.Column("twin_id", sa.Integer, nullable=False),
        sa.Column("secret", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", name="erasure_keys_pk"),
        sa.ForeignKeyConstraint(["twin_id"], ["twins.id"], name="erasure_keys_twin_id_fk"),
    )
    op.create_table(
        "erased_names",
        sa.Column("twin_id", sa.Integer, nullable=False),
        sa.Column("digest", sa.LargeBinary, nullable=False),
        sa.Column("alias", sa.Text, nullable=False),
        sa.Column("attributes", sa.ARRAY(sa.Text), nullable=False),
        sa.Column("is_ambiguous", sa.Boolean, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", "digest", name="erased_names_pk"),
        sa.ForeignKeyConstraint(["twin_id"], ["twins.id"], name="erased_names_twin_id_fk"),
    )
