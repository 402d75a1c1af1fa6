"""One function for each use case: load, call an engine, save.

A `JobKind` declared at the top level of any module here gets its route, its task and its schema.
"""
