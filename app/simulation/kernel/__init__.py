"""The compiled engine. It follows the rules that `simulation.stepwise` states, on preallocated arrays."""
