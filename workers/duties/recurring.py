"""Posts the recurring jobs that are due."""

from app.services.recurring import post_due_jobs
from workers.duties import Duty

RECURRING = Duty(post_due_jobs, pause_seconds=0.5)
