"""The twin of a job shop: machines, vehicles and blocking queues on a floor (Lee and Yang, 2023)."""
