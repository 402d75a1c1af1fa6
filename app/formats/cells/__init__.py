"""Parsers for columns of dates, instants and numbers as people spell them."""
