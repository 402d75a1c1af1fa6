"""Runs the whole service on one machine: its private Postgres and Valkey, and its own processes."""
