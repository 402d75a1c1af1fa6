"""From a sheet of text to typed columns, each in its role."""
