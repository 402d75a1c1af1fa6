"""Claims to stock, with those of the commits so far; and the API key that posted a job or made a commit."""

import json
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "claims"
down_revision = "editions"

# The orders with lines that may be open, in twins with commits. A commit took its place when it was made.
_ORDERS = """
WITH placed AS (
    SELECT DISTINCT ON (twin_id, order_id) twin_id, order_id, id, as_of
    FROM commits WHERE NOT renews ORDER BY twin_id, order_id, id DESC
), known AS (
    SELECT twin_id, order_id,
        min(known_at) FILTER (WHERE lines IS NOT NULL) AS known_at,
        (array_agg(lines ORDER BY known_at DESC) FILTER (WHERE lines IS NOT NULL))[1] AS lines,
        (array_agg(released_at ORDER BY known_at DESC) FILTER (WHERE released_at IS NOT NULL))[1] AS released
    FROM order_terms WHERE twin_id IN (SELECT twin_id FROM placed) GROUP BY twin_id, order_id
), given AS (
    SELECT DISTINCT ON (twin_id, order_id) twin_id, order_id, status, since
    FROM order_statuses ORDER BY twin_id, order_id, since DESC
)
SELECT twin_id, order_id, lines, placed.id AS commit_id,
    coalesce(placed.as_of, greatest(known_at, released)) AS since,
    CASE WHEN status = 'cancelled' AND given.since <= now() THEN given.since END AS until
FROM known LEFT JOIN placed USING (twin_id, order_id) LEFT JOIN given USING (twin_id, order_id)
    LEFT JOIN orders USING (twin_id, order_id)
WHERE lines IS NOT NULL AND (placed.id IS NOT NULL OR orders.lead_time IS NULL)
ORDER BY placed.id, coalesce(released, first_event_at, known_at), order_id
"""


def upgrade() -> None:
    instant = sa.DateTime(timezone=True)
    claims = op.create_table(
        "stock_claims",
        sa.Column("id", sa.BigInteger, sa.Identity(), nullable=False),
        sa.Column("twin_id", sa.Integer, nullable=False),
        sa.Column("order_id", sa.Text, nullable=False),
        sa.Column("product", sa.Text, nullable=False),
        sa.Column("quantity", sa.Double, nullable=False),
        sa.Column("place", sa.BigInteger, nullable=False),
        sa.Column("is_committed", sa.Boolean, nullable=False),
        sa.Column("since", instant, nullable=False),
        sa.Column("until", instant),
        sa.PrimaryKeyConstraint("id", name="stock_claims_pk"),
    )
    op.create_index("stock_claims_twin_id_order_id_ix", "stock_claims", ["twin_id", "order_id"])
    op.create_index(
        "stock_claims_twin_id_product_ix",
        "stock_claims",
        ["twin_id", "product"],
        postgresql_where=sa.text("until IS NULL"),
    )
    op.bulk_insert(claims, list(_claims_so_far()))
    for table in ("jobs", "commits"):
        op.add_column(table, sa.Column("key_id", sa.Text))


def _claims_so_far() -> Iterator[dict[str, Any]]:
    """Each commit stands behind the orders that were known and released by then."""
    demands: dict[tuple[int, str], dict[Any, float]] = defaultdict(lambda: defaultdict(float))
    for order in op.get_bind().execute(sa.text(_ORDERS)):
        for line in json.loads(order.lines):
            demands[order.twin_id, line["product"]][order] += line.get("quantity", 1)
    for (twin_id, product), quantities in demands.items():
        commits = [order for order in quantities if order.commit_id]
        made_by = list(accumulate((commit.since for commit in commits), max))
        turns = {order: bisect_left(made_by, order.since) for order in quantities if not order.commit_id}
        turns |= {commit: turn for turn, commit in enumerate(commits)}
        for place, (order, turn) in enumerate(sorted(turns.items(), key=lambda pair: pair[1]), 1):
            if turn < len(commits):
                yield {
                    "twin_id": twin_id,
                    "order_id": order.order_id,
                    "product": product,
                    "quantity": quantities[order],
                    "place": place,
                    "is_committed": order.commit_id is not None,
                    "since": commits[turn].since,
                    "until": order.until,
                }
