"""Sends again the jobs whose message or worker was lost."""

from app.services.sweeping import sweep_jobs
from workers.duties import Duty

SWEEPER = Duty(sweep_jobs, pause_seconds=1)
