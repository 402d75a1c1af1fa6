"""Ordertwin: a digital twin of an order process."""
