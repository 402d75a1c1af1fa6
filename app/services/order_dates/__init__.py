"""The feed of changes to open orders' dates: what counts as a move and why, the refresh, and reading it."""
