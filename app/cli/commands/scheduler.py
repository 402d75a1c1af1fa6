"""Run the periodic duties, such as requeuing lost jobs and delivering webhooks."""

from app.cli.servers import DataDir, connected_settings, exec_module


def command(data_dir: DataDir = None) -> None:
    exec_module(connected_settings(data_dir), "workers.scheduler")
