"""Encrypts ERP passwords and webhook secrets at rest, with keys that are kept outside the database."""

import re
from base64 import urlsafe_b64encode
from collections.abc import Sequence
from pathlib import Path

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from pydantic import BaseModel
from sqlalchemy import Engine

from app.core.errors import InvalidInput
from app.services.key_file import write_new_key
from app.services.problems import NotYet
from app.settings import Settings, split_keys
from app.store.secrets import replace_secret, stored_secrets

_PREFIX = "fernet:"
_ENCRYPTED = re.compile(rf"{_PREFIX}gAAAA[\w=-]{{95,}}", re.ASCII)
"""Any other value is plain text: from an installation with no key, or from before there was one."""


class UnreadableSecret(NotYet):
    """None of the keys at hand decrypts it."""

    problem = "secret-unreadable"


class Keyring:
    """The first key encrypts, and any of them decrypts. With no key, secrets are stored as they are.

    It reads the key file anew, so make one for each use: a rotation then needs no restart.
    """

    def __init__(self, settings: Settings) -> None:
        keys, file = split_keys(settings.secret_key or ""), settings.key_file
        if file and (file.exists() or not keys):
            keys += _read_keys(file)
        self._ciphers = [_cipher(key) for key in keys]

    def encrypt(self, secret: str) -> str:
        return _PREFIX + self._ciphers[0].encrypt(secret.encode()).decode() if self._ciphers else secret

    def decrypt(self, stored: str, label: str) -> str:
        """`label` names the secret in the error."""
        secret = _decrypted(stored, self._ciphers) if _ENCRYPTED.fullmatch(stored) else stored
        if secret is None:
            raise UnreadableSecret(
                f"{label} was encrypted with a key that this installation lacks; enter it again, "
                "or have the operator add that key, as `ordertwin secrets status` explains"
            )
        return secret

    def is_current(self, stored: str) -> bool:
        """Whether it is stored as `encrypt` would store it now."""
        if _ENCRYPTED.fullmatch(stored):
            return _decrypted(stored, self._ciphers[:1]) is not None
        return not self._ciphers


def _cipher(key: str) -> Fernet:
    derived = HKDF(SHA256(), length=32, salt=None, info=b"ordertwin secrets").derive(key.encode())
    return Fernet(urlsafe_b64encode(derived))


def _decrypted(stored: str, ciphers: Sequence[Fernet]) -> str | None:
    try:
        return MultiFernet(ciphers).decrypt(stored.removeprefix(_PREFIX)).decode() if ciphers else None
    except InvalidToken:
        return None


def _read_keys(file: Path) -> list[str]:
    try:
        keys = split_keys(file.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise NotYet(
            f"the key file {file} cannot be read ({error.strerror}); "
            "give every process the same ORDERTWIN_SECRET_KEY or ORDERTWIN_SECRET_KEY_FILE"
        ) from None
    except ValueError as error:
        raise NotYet(f"the key file {file} cannot be used: {error}") from None
    if not keys:
        raise NotYet(f"the key file {file} is empty; put its keys back, one on each line")
    return keys


def add_key(settings: Settings) -> Path:
    """Puts a new key first in the key file. The older ones stay, since backups need them."""
    if settings.secret_key or not settings.key_file:
        raise InvalidInput(
            "this command changes only a key file; put a new key, as from `openssl rand -hex 32`, first in "
            "ORDERTWIN_SECRET_KEY, with a comma before any older one, restart, and run `ordertwin migrate`"
        )
    write_new_key(settings.key_file.resolve(), older=_read_keys(settings.key_file))
    return settings.key_file


class SecretsStatus(BaseModel):
    encrypted: list[str] = []
    unencrypted: list[str] = []
    unreadable: list[str] = []
    """Encrypted with a key that is not at hand."""
    warnings: list[str] = []


def encrypt_stored_secrets(settings: Settings, engine: Engine) -> SecretsStatus:
    """Brings every secret under the first key. One that is unreadable stays, as its key may turn up."""
    keyring = Keyring(settings)
    with engine.begin() as db:
        for secret in stored_secrets(db):
            if not keyring.is_current(secret.value) and (plain := _readable(keyring, secret.value)):
                replace_secret(db, secret, keyring.encrypt(plain))
    return secrets_status(settings, engine)


def _readable(keyring: Keyring, stored: str) -> str | None:
    try:
        return keyring.decrypt(stored, "it")
    except UnreadableSecret:
        return None


def secrets_status(settings: Settings, engine: Engine) -> SecretsStatus:
    status, keyring = SecretsStatus(), Keyring(settings)
    with engine.begin() as db:
        stored = list(stored_secrets(db))
    for secret in stored:
        if not _ENCRYPTED.fullmatch(secret.value):
            status.unencrypted.append(secret.label)
        elif _readable(keyring, secret.value):
            status.encrypted.append(secret.label)
        else:
            status.unreadable.append(secret.label)
    if status.unencrypted:
        key = "set ORDERTWIN_SECRET_KEY for every process, as from `openssl rand -hex 32`, and "
        status.warnings.append(
            f"Stored unencrypted, also in backups: {_listed(status.unencrypted)}. To encrypt, "
            f"{'' if settings.secret_key or settings.key_file else key}run `ordertwin migrate`."
        )
    if status.unreadable:
        place = (
            f"as a last line to {settings.key_file}"
            if settings.key_file and not settings.secret_key
            else "to ORDERTWIN_SECRET_KEY, after a comma if that holds one"
        )
        status.warnings.append(
            f"Encrypted with a key that is missing here: {_listed(status.unreadable)}. All else works. "
            "The installation that stored them has the key, in its data folder's secret.key or in its "
            f"ORDERTWIN_SECRET_KEY. Add it {place}, or enter these secrets again."
        )
    return status


def backup_warnings(settings: Settings, engine: Engine) -> list[str]:
    """It reads no key, since a backup must succeed without one."""
    with engine.begin() as db:
        stored = list(stored_secrets(db))
    plain = [secret.label for secret in stored if not _ENCRYPTED.fullmatch(secret.value)]
    warnings = [f"The backup holds unencrypted: {_listed(plain)}."] if plain else []
    if len(plain) < len(stored):
        key = settings.key_file if settings.key_file and not settings.secret_key else "ORDERTWIN_SECRET_KEY"
        warnings.append(f"The backup lacks the key to its secrets. Keep a copy of {key}, apart from it.")
    return warnings


def _listed(labels: Sequence[str], most: int = 5) -> str:
    return ", ".join(labels[:most]) + (f" and {len(labels) - most:,} more" if len(labels) > most else "")
