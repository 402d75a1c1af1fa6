"""Reads a stock position from a table with a row for each product, storage place, lot or receipt."""

from app.formats.stock.columns import StockOptions
from app.formats.stock.reader import StockReading, read_stock

__all__ = ["StockOptions", "StockReading", "read_stock"]
