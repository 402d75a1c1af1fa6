"""`Backend` bundles what every service needs: the settings, the database and the Celery broker."""

import logging
import os
import re
from collections.abc import Callable
from threading import Event
from typing import Literal
from uuid import UUID

from app.settings import Settings
from app.store.database import open_engine

Queue = Literal["quotes", "work"]
RUN_JOB = "ordertwin.run_job"
RUN_SUBTASK = "ordertwin.run_subtask"

_log = logging.getLogger(__name__)
_TIMEOUTS = {"socket_timeout": 5, "socket_connect_timeout": 2}


def _broker_url(redis_url: str) -> str:
    """Celery has words of its own for a Unix socket, and checks a certificate only if it is told to."""
    if redis_url.startswith("unix:"):
        return re.sub(r"(?<=[?&])db=", "virtual_host=", redis_url.replace("unix:", "redis+socket:", 1))
    if redis_url.startswith("rediss:") and "ssl_cert_reqs=" not in redis_url:
        return f"{redis_url}{'&' if '?' in redis_url else '?'}ssl_cert_reqs=required"
    return redis_url


def _drop_celery_variables() -> None:
    """They are meant for another program, and Celery puts them above anything that it is told in code."""
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        os.environ.pop(name, None)


class Backend:
    """Connects on first use, and again after either server has been away."""

    def __init__(self, settings: Settings) -> None:
        if not (settings.database_url and settings.redis_url):
            raise ValueError("a backend needs the addresses of Postgres and of the broker")
        # Here, because commands that answer from files import the services, and need no broker.
        from celery import Celery
        from redis import Redis

        self.settings = settings
        self.stopping = Event()
        """Set when this process is told to stop, so that long work gives way."""
        self.end_process: Callable[[], object] | None = None
        """Set by a worker that does one thing at a time, and so can stop any work by starting afresh."""
        self.database_url = settings.database_url
        self.engine = open_engine(settings.database_url)
        self.engine.update_execution_options(settings=settings)  # whoever writes may need the secret keys
        self._redis = Redis.from_url(settings.redis_url, retry=None, **_TIMEOUTS)
        _drop_celery_variables()
        self.celery = Celery("ordertwin", broker=_broker_url(settings.redis_url))
        self.celery.conf.update(
            task_ignore_result=True,
            task_publish_retry_policy={"max_retries": 1, "interval_start": 0},
            broker_transport_options={
                "max_retries": 0,
                "global_keyprefix": "ordertwin:",
                # The sweeper makes up for lost messages, and a worker whose ack fails takes no other.
                "ack_emulation": False,
                **_TIMEOUTS,
            },
            broker_connection_retry_on_startup=True,
            broker_connection_max_retries=None,
        )

    def wake_worker(self, job_id: UUID, queue: str, task: str = RUN_JOB) -> None:
        """Best effort: the job is in Postgres already, and the sweeper sends again what gets lost."""
        from kombu.exceptions import OperationalError
        from redis import RedisError

        try:
            self.celery.send_task(task, args=[str(job_id)], queue=queue, ignore_result=True)
        except (OperationalError, RedisError, OSError) as error:
            _log.warning("The broker is away (%s); job %s will be sent again.", type(error).__name__, job_id)

    def why_broker_unreachable(self) -> str | None:
        from redis import RedisError

        try:
            self._redis.ping()
        except RedisError as error:
            return str(error) or type(error).__name__
        return None

    def broker_answers(self) -> bool:
        return self.why_broker_unreachable() is None

    def close(self) -> None:
        self.celery.close()
        self._redis.close()
        self.engine.dispose()
