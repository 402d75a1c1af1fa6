"""Single orders: searching and reading them, and correcting their terms, status and history."""
