"""Make to order or to stock, product by product. `docs/background/strategy-rules.md` has the method."""
