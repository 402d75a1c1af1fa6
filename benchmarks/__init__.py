"""Each module with a `run` function is a benchmark: `python -m benchmarks NAME`."""

Figures = dict[str, float | int | str | bool | None]
