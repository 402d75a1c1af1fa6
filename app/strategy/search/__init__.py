"""The search for the most profitable strategies: a genetic algorithm, and branch and bound."""
