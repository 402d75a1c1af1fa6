"""What-if analysis: forecasts, scenario comparisons, bottlenecks and single runs."""
