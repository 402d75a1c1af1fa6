"""Deletes old jobs and snapshots."""

from app.services.pruning import prune
from workers.duties import Duty

PRUNER = Duty(prune, pause_seconds=600)
