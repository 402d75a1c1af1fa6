"""Simulated companies whose response to demand and staffing is known. Nothing here imports the product."""
