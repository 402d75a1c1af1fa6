"""Works out which orders new events or a new model have closed, before a question has to."""

from app.services.closings import judge_all_orders
from workers.duties import Duty

JUDGE = Duty(judge_all_orders, pause_seconds=2)
