"""From typed columns to a `Log`, for each shape in which companies export their orders."""
