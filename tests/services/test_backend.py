from contextlib import closing

from app.services.backend import Backend
from app.settings import Settings


def test_celerys_own_variables_do_not_choose_the_broker(monkeypatch, tmp_path):
    for name in ("BROKER_URL", "BROKER_READ_URL", "BROKER_WRITE_URL", "RESULT_BACKEND"):
        monkeypatch.setenv(f"CELERY_{name}", "memory://")
    settings = Settings(
        database_url=f"postgresql:///x?host={tmp_path}", redis_url=f"unix://{tmp_path}/socket"
    )
    with closing(Backend(settings)) as backend:
        celery = backend.celery
        used = [celery.connection_for_read(), celery.connection_for_write()]
        assert [connection.transport_cls for connection in used] == ["redis", "redis"]
        assert not celery.conf.result_backend
