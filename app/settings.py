"""What an operator can set. Each field is the environment variable `ORDERTWIN_` plus its name in capitals."""

import re
from pathlib import Path
from typing import Literal

from platformdirs import user_data_path
from pydantic import Field, PositiveFloat, PositiveInt, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

_SHORTEST_KEY = 32


def split_keys(text: str) -> list[str]:
    """Encryption keys, separated by commas or white space."""
    keys = re.findall(r"[^\s,]+", text)
    if any(len(key) < _SHORTEST_KEY for key in keys):
        raise ValueError(
            f"a key needs {_SHORTEST_KEY} random characters or more, as from `openssl rand -hex 32`"
        )
    return keys


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="ORDERTWIN_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    database_url: str | None = Field(default=None, repr=False, pattern=r"^postgres(ql)?(\+psycopg)?://")
    redis_url: str | None = Field(default=None, repr=False, pattern=r"^(rediss?|unix)://")
    data_dir: Path = Field(default_factory=lambda: user_data_path("ordertwin"))
    secret_key: str | None = Field(default=None, repr=False)
    """Encrypts logins and webhook secrets. Older keys, which only decrypt, may follow after commas."""
    secret_key_file: Path | None = None
    """Such keys, one on each line. They rank after those of `secret_key`."""
    workers: PositiveInt = 2
    """How many workers `serve` runs beside the one for quotes."""
    work_niceness: int = Field(default=10, ge=0, le=19)
    """How far a worker that takes no quotes stands back when cores are short, as for `nice`."""
    worker_idle_seconds: float = Field(default=15, ge=0)
    """How long such a worker is idle before it first restarts to give back memory. With 0 it never does."""
    log_level: Literal["DEBUG", "INFO", "WARNING", "ERROR"] = "WARNING"
    heartbeat_file: Path | None = None
    """A worker or the scheduler touches it every ten seconds while it reaches both servers."""

    lease_seconds: float = Field(default=20, ge=2)
    """How long a worker may be silent before its job goes to another."""
    resend_seconds: PositiveFloat = 5
    """How long a job may be queued before the broker is first told of it again."""
    max_queued_seconds: PositiveFloat = 24 * 3600
    max_attempts: PositiveInt = 3
    keep_jobs_days: float = Field(default=30, gt=0, le=36_500)
    keep_snapshots_days: float | None = Field(default=None, ge=0, le=36_500)
    """By default for ever."""
    keep_dead_letters_days: float = Field(default=30, gt=0, le=36_500)
    keep_dead_letters: PositiveInt = 100_000
    """The most of one twin. The oldest go first."""

    max_upload_bytes: PositiveInt = 1 << 30
    max_unpacked_bytes: PositiveInt = 1 << 30
    max_body_bytes: PositiveInt = 32 << 20
    """Of any body but a job's file."""
    max_json_depth: int = Field(default=32, ge=1, le=200)
    max_batch_events: PositiveInt = 50_000
    max_nodes: PositiveInt = 2000
    max_open_orders: PositiveInt = 100_000
    max_replications: PositiveInt = 100_000
    max_simulated_years: PositiveInt = 100_000
    """Replications times horizon."""
    max_solver_seconds: PositiveInt = 900
    max_job_seconds: PositiveInt = 4 * 3600
    max_queued_jobs: PositiveInt = 1000
    """Of one twin in one queue."""
    max_requests_per_minute: PositiveInt = 30_000
    """Of one key to one API process."""

    allowed_hosts: str = ""
    """The only hosts that the service calls, with commas: `name`, `name:port`, `*.domain` or a network."""
    source_folders: str = ""
    """The only folders of this machine from which sources read, with commas."""
    webhook_attempts: int = Field(default=14, ge=1, le=100)
    webhook_retry_seconds: PositiveFloat = 5
    """The pause after a first failure. Each further one is four times as long, up to twelve hours."""
    webhook_timeout_seconds: float = Field(default=10, gt=0, le=300)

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

    @property
    def key_file(self) -> Path | None:
        """The embedded Postgres has one by default."""
        return self.secret_key_file or (None if self.database_url else self.data_dir / "secret.key")

    @field_validator("data_dir", "secret_key_file")
    @classmethod
    def _absolute(cls, path: Path | None) -> Path | None:
        return path and path.expanduser().absolute()

    @field_validator("secret_key")
    @classmethod
    def _long_enough(cls, keys: str | None) -> str | None:
        return ",".join(split_keys(keys or "")) or None
