"""Run the REST API alone."""

from app.api.server import serve_api
from app.cli.servers import DataDir, Host, Port, connected_settings
from app.runtime.database import reached_database
from app.runtime.service import listen, require_key_beyond_loopback, url_of


def command(host: Host = "127.0.0.1", port: Port = 8000, data_dir: DataDir = None) -> None:
    settings = connected_settings(data_dir)
    with listen(host, port) as listener:
        with reached_database(settings) as engine:
            require_key_beyond_loopback(engine, listener)
        print(f"The API listens at {url_of(listener)}", flush=True)
        serve_api(settings, listener)
