"""Run the periodic duties, such as sending lost jobs again."""

from app.cli.servers import DataDir, become, connected_settings


def command(data_dir: DataDir = None) -> None:
    become(connected_settings(data_dir), "workers.scheduler")
