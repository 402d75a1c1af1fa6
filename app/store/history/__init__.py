"""The historian's tables: events, orders, terms, snapshots, arrivals and conditions."""
