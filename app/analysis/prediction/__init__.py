"""The learned predictor: a direct model and recent history, stacked with the simulation."""
