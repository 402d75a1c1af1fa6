"""Other ways to do the same job, run beside the product."""
