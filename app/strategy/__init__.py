"""Make to order or to stock, product by product. `docs/strategy.md` describes the model and the search."""
