"""Quotes on large twins: simulates only what can affect the order that is asked about."""
