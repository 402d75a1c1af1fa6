"""Twins and their model versions."""
