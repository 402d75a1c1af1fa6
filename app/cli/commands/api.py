"""Run the REST API alone."""

from app.api.server import serve_api
from app.cli.servers import DataDir, Host, Port, connected_settings
from app.runtime.database import reached_database
from app.runtime.service import listen, url_of
from app.services.keys import require_key_beyond_loopback
from app.store.schema import require_migrated


def command(host: Host = "127.0.0.1", port: Port = 8000, data_dir: DataDir = None) -> None:
    settings = connected_settings(data_dir)
    with reached_database(settings) as engine:
        require_migrated(engine)
        require_key_beyond_loopback(engine, host)
    with listen(host, port) as listener:
        print(f"The API listens at {url_of(listener)}", flush=True)
        serve_api(settings, listener)
