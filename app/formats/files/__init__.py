"""File formats: each reader turns bytes into a `Sheet` of text."""
