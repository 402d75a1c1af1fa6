"""Delivers webhooks, and forgets old deliveries."""

from app.services.deliveries import deliver_webhooks, prune_deliveries
from workers.duties import Duty

DELIVERER = Duty(deliver_webhooks, pause_seconds=0.5)
DELIVERY_PRUNER = Duty(prune_deliveries, pause_seconds=3600)
