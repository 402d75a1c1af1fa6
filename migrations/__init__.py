"""Alembic's scripts. Every head is applied, so revisions that touch different tables may share a parent."""
