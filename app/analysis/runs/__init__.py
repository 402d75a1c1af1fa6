"""Replications of a period on common random numbers, and the performance measures that they give."""
