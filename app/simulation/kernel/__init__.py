"""The compiled discrete-event engine. It behaves like `simulation.simpy_engine`, on preallocated arrays."""
