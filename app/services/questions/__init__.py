"""What a twin is asked: quotes, risks, backtests, what-ifs and schedules."""
