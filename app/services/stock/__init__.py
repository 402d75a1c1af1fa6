"""Stock positions, the steps that need stock, and what is available to promise."""
