"""Batch rules, and giving a task one."""
