"""Make-to-order or make-to-stock: planning data and the decisions made on it."""
