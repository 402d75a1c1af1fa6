"""Simulation through an ERP: commands become executions, the ERP judges them, and its log is read back."""
