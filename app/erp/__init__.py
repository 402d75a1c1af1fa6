"""Simulation through an ERP: maps commands to transactions, executes them, and extracts the event log."""
