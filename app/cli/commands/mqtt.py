"""Run the MQTT bridge, which feeds each twin the messages that its topic rules name.

It connects to ORDERTWIN_MQTT_URL. Where that is set, `ordertwin serve` runs a bridge by itself.
"""

from app.cli.servers import DataDir, connected_settings, exec_module, settings_for
from app.live.broker import check_settings


def command(data_dir: DataDir = None) -> None:
    check_settings(settings_for(data_dir))
    exec_module(connected_settings(data_dir), "workers.bridge")
