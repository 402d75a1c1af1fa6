"""What is known of each task's capacity, and the model at either end of that range."""
