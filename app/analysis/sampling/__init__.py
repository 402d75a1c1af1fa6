"""Monte Carlo samples of orders' completion times, simulating only what can affect those orders."""
