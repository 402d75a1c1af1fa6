"""The resource perspective: agents, their shifts, their queues and how they work them."""
