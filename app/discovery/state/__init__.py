"""From events and a model to the live state: which orders are open, and where each stands."""
