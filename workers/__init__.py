"""The processes behind the API: workers that run jobs, and the scheduler of periodic duties."""
