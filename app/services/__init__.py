"""One function for each use case: load, call an engine, save.

A `JobKind` that is listed in `catalog` gets its route, its task and its schema.
"""
