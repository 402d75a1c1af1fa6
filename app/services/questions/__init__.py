"""Analyses of a twin: quotes, risks, backtests, what-ifs and schedules."""
