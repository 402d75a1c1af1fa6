"""Staffing experiments: a response surface of service over headcount and demand."""
