"""The agents of one run: jobs, machines, their queues and vehicles, and the control that pairs them."""
