"""Erases a twin, an order or a person's name for good, in the core and in every extension."""
