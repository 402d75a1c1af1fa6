"""What a process is: the metagraph, its orders, calendars and distributions, and its live state."""
