"""Backtests: predictions from past instants, scored against what happened and against baselines."""
