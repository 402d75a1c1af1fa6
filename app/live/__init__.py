"""The link to a running plant: what it reports, how that travels, and a simulated one to stand in."""
