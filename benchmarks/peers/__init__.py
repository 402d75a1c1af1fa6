"""Baselines and other tools that the benchmarks run side by side with the product."""
