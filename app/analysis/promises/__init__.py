"""Delivery promises: lead-time quotes, the risk of missing a date, and their calibration."""
