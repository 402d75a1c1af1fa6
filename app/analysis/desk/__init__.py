"""Why an order takes as long as it does: its breakdown, its attributes, its place in the queues."""
