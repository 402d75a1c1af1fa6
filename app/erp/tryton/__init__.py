"""Tryton, over its JSON-RPC interface. It is a separate program, and none of its code is used here."""
