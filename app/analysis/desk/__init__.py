"""Why an order takes as long as it does: its breakdown, its attributes, the working days."""
