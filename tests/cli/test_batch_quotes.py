import polars as pl
import pytest

from tests.building import HOUR, at, fixed, model, task


@pytest.mark.parametrize(
    ("table", "ids"),
    [("Order;Region\nb;north\na;south\n", ["b", "a"]), ("Region,Note\nnorth,x\nsouth,x\n", [None, None])],
)
def test_a_table_of_orders_gives_a_table_of_quotes(cli, tmp_path, table, ids):
    far = {"when": {"attributes": {"Region": "north"}}, "duration": fixed(5)}
    known, orders, quotes = (tmp_path / name for name in ("model.json", "orders.csv", "quotes.csv"))
    known.write_text(model([task("pack", fixed(2), overrides=[far])]).model_dump_json())
    orders.write_text(table)
    cli("batch-quotes", "--model", known, "--orders", orders, "--csv", quotes, "--as-of", at(0).isoformat())
    rows = pl.read_csv(quotes).select("order_id", pl.col("lead_time_seconds.mean") / HOUR).rows()
    assert rows == list(zip(ids, [5, 2], strict=True))
