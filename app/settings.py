"""What an operator can set. Each field is the environment variable `ORDERTWIN_` plus its name in capitals."""

from pathlib import Path
from typing import Literal

from platformdirs import user_data_path
from pydantic import Field, PositiveFloat, PositiveInt
from pydantic_settings import BaseSettings, SettingsConfigDict


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="ORDERTWIN_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    database_url: str | None = Field(default=None, repr=False, pattern=r"^postgres(ql)?(\+psycopg)?://")
    redis_url: str | None = Field(default=None, repr=False, pattern=r"^(rediss?|unix)://")
    data_dir: Path = Field(default_factory=lambda: user_data_path("ordertwin"))
    workers: PositiveInt = 2
    """How many workers `serve` runs beside the one for quotes."""
    log_level: Literal["DEBUG", "INFO", "WARNING", "ERROR"] = "WARNING"

    lease_seconds: float = Field(default=20, ge=2)
    """How long a worker may be silent before its job goes to another."""
    resend_seconds: PositiveFloat = 5
    """How long a job may be queued before the broker is first told of it again."""
    max_queued_seconds: PositiveFloat = 24 * 3600
    max_attempts: PositiveInt = 3
    max_upload_bytes: PositiveInt = 1 << 30

    allowed_hosts: str = ""
    """The only hosts that the service calls, with commas: `name`, `name:port` or `*.domain`."""

    mqtt_url: str | None = Field(default=None, repr=False, pattern=r"^(mqtts?|wss?)://")
    """The MQTT broker. `mqtts://` and `wss://` use TLS."""
    mqtt_username: str | None = None
    mqtt_password: str | None = Field(default=None, repr=False)
    mqtt_ca_file: Path | None = None
    """The authorities that may sign the broker's certificate. By default the system's."""
    mqtt_cert_file: Path | None = None
    """For a broker that asks for a client certificate."""
    mqtt_key_file: Path | None = None
    mqtt_client_id: str = "ordertwin"
    """The broker keeps messages under this name while the bridge is away. Each installation needs its own."""
