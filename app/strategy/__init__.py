"""Make to order or to stock, product by product. `docs/guides/strategy.md` describes the method."""
