"""The keyed hashes of erased names, by which a name is known when it comes again."""

from dataclasses import asdict, dataclass

from sqlalchemy import (
    ARRAY,
    Boolean,
    Column,
    Connection,
    ForeignKey,
    LargeBinary,
    Table,
    Text,
    delete,
    select,
)
from sqlalchemy.dialects.postgresql import insert

from app.store.database import metadata

erasure_keys = Table(
    "erasure_keys",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("secret", Text, nullable=False, info={"secret": "the key to the erased names"}),
)

erased_names = Table(
    "erased_names",
    metadata,
    Column("twin_id", ForeignKey("twins.id"), primary_key=True),
    Column("digest", LargeBinary, primary_key=True),
    Column("alias", Text, nullable=False),
    Column("attributes", ARRAY(Text), nullable=False),
    Column("is_ambiguous", Boolean, nullable=False),
)


@dataclass(frozen=True)
class ErasedName:
    alias: str
    attributes: list[str]
    is_ambiguous: bool


def find_key(db: Connection, twin_id: int) -> str | None:
    """As it is stored, so perhaps encrypted."""
    return db.scalars(select(erasure_keys.c.secret).filter_by(twin_id=twin_id)).first()


def add_key(db: Connection, twin_id: int, secret: str) -> None:
    """Unless the twin has one."""
    db.execute(insert(erasure_keys).values(twin_id=twin_id, secret=secret).on_conflict_do_nothing())


def names_by_digest(db: Connection, twin_id: int) -> dict[bytes, ErasedName]:
    """All that the twin has erased."""
    query = select(*erased_names.c["digest", "alias", "attributes", "is_ambiguous"]).filter_by(
        twin_id=twin_id
    )
    return {digest: ErasedName(*rest) for digest, *rest in db.execute(query)}


def save_name(db: Connection, twin_id: int, digest: bytes, name: ErasedName) -> None:
    """Replaces what an earlier erasure of the name stored."""
    added = insert(erased_names).values(twin_id=twin_id, digest=digest, **asdict(name))
    db.execute(added.on_conflict_do_update(erased_names.primary_key, set_=asdict(name)))


def forget_names(db: Connection, twin_id: int) -> int:
    """Deletes the hashes and their key. Returns how many names there were."""
    db.execute(delete(erasure_keys).filter_by(twin_id=twin_id))
    return db.execute(delete(erased_names).filter_by(twin_id=twin_id)).rowcount
