"""Effective capacity: finds the queues that a log hides, and says where it cannot tell."""
