"""Agent-based simulation of a job shop with machines, AGVs and blocking queues (Lee and Yang, 2023)."""
