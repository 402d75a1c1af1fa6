"""The SimPy agents of one replication: jobs, machines, queues, vehicles and the control that pairs them.

The control is a mediator: machines and vehicles call it and it calls them, so they import it for types only.
"""
