"""Stores and reads the versions of a shop."""

from datetime import datetime
from functools import lru_cache

from sqlalchemy import Connection

from app.core.fields import Document
from app.jobshop.routing import roadmap_of
from app.jobshop.shop import Shop
from app.services.backend import Backend
from app.services.paging import Page, PageRequest
from app.services.problems import NotFound, NotYet, Refusal
from app.services.twins.twins import require_twin
from app.store import jobshop
from app.store.jobshop import StoredShop
from app.store.twins.twins import Twin

_parsed = lru_cache(maxsize=16)(Shop.model_validate_json)  # a shop is needed for every incoming report


class ShopVersion(Document):
    version: int
    created_at: datetime


class ShopVersionPage(Page):
    versions: list[ShopVersion]


def put_shop(backend: Backend, twin_name: str, shop: Shop) -> ShopVersion:
    roadmap_of(shop)  # refuses a station that cannot be reached
    with backend.engine.begin() as db:
        stored = jobshop.add_shop(db, require_twin(db, twin_name).id, shop.model_dump_json(exclude_none=True))
    return ShopVersion(version=stored.version, created_at=stored.created_at)


def _stored(db: Connection, twin: Twin, version: int | None, refusal: type[Refusal]) -> StoredShop:
    if stored := jobshop.find_shop(db, twin.id, version):
        return stored
    if newest := jobshop.find_shop(db, twin.id):
        raise NotFound(f"twin {twin.name!r} has no shop version {version}; its newest is {newest.version}")
    raise refusal(
        f"twin {twin.name!r} has no shop yet; send one with PUT /v1/twins/{twin.name}/shop "
        "(`ordertwin shop example` prints one to start from)"
    )


def require_shop(db: Connection, twin: Twin, version: int | None = None) -> tuple[int, Shop]:
    """The version, by default the current one, and its shop."""
    stored = _stored(db, twin, version, NotYet)
    return stored.version, _parsed(stored.document)


def read_shop(backend: Backend, twin_name: str, version: int | None) -> StoredShop:
    with backend.engine.begin() as db:
        return _stored(db, require_twin(db, twin_name), version, NotFound)


def list_shop_versions(backend: Backend, twin_name: str, page: PageRequest) -> ShopVersionPage:
    with backend.engine.begin() as db:
        found = jobshop.list_shops(db, require_twin(db, twin_name).id, page.position, page.limit + 1)
    shown, cursor = page.cut(found, lambda row: row.version)
    versions = [ShopVersion(version=version, created_at=at) for version, at in shown]
    return ShopVersionPage(versions=versions, next_cursor=cursor)
