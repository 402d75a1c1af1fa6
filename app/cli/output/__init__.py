"""Terminal output for commands."""
