"""Parameter estimation: durations, delays, routing and demand from weighted, censored samples."""
