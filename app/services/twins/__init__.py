"""Twins, their model versions, and their state at an instant."""
