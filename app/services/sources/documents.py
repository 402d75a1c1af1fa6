"""What a source is: where it lies, which tables it yields, and when they are read."""

import re
import tomllib
from importlib.resources import files
from typing import Annotated, Any, Literal, Self, get_args
from urllib.parse import unquote

from pydantic import ConfigDict, Discriminator, Field, StringConstraints, Tag, model_validator

from app.core.errors import unknown
from app.core.fields import DAY, HOUR, MINUTE, YEAR, Document, Name, Seconds, TimeZone
from app.formats import ReadOptions
from app.formats.stock import StockOptions
from app.services.history.modes import Mode
from app.services.jobs.recurring import Cron
from app.store.source_databases import assigned_columns, parameters_of

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,79}$"
ORDERS, STOCK = "orders", "stock"

Text = Annotated[str, StringConstraints(min_length=1, max_length=50_000, pattern=r"^[^\x00]*$")]
TableName = Annotated[str, Field(pattern=r"^\w[\w -]{0,49}$")]
Secret = Annotated[Text | None, Field(repr=False, exclude=True, json_schema_extra={"writeOnly": True})]

# Up to the last `@`, so that no part of a password with unescaped signs stays in the address.
_LOGIN = re.compile(r"(?P<scheme>[\w+]+://)(?P<user>[^:/]*)(?::(?P<password>.*))?@(?P<rest>[^@]*)", re.DOTALL)
_ONLY_FOR = {
    "sql": ("changed_column",),
    "odata": ("token_url", "scope"),
    "files": ("host_key", "private_key", "endpoint_url", "region"),
}


class EntitySet(Document):
    """Rows from an OData service: one for each entity, or for each member of a list that is expanded."""

    path: Text
    """From the source's `url` on, such as `Orders?$expand=Items`."""
    columns: dict[Name, Name] = Field(default_factory=dict)
    """Each header with its property, such as `"product": "Items/Material"`. By default all properties."""


Table = Annotated[
    Annotated[Text, Tag("text")] | Annotated[tuple[EntitySet, ...], Tag("list")],
    Discriminator(lambda table: "list" if isinstance(table, list | tuple) else "text"),
]
DateValue = Literal["order_id", "expected_at", "expected_on", "p90_at", "p90_on", "chance", "reason", "doubt"]


class WriteBack(Document):
    """How an order's dates are set in the ERP, each time that they have moved."""

    statement: Text | None = None
    """For `sql`, such as `UPDATE orders SET twin_date = :p90_on WHERE order_id = :order_id`."""
    path: Text | None = None
    """For `odata`, the order's entity: `Orders('{order_id}')`, or a `$filter` that finds just that."""
    fields: Annotated[dict[Name, DateValue], Field(default_factory=dict, max_length=20)]
    """For `odata`, each property with the value that it gets."""
    also_changes: Annotated[tuple[Name, ...], Field(max_length=50)] | None = None
    """Other columns or properties that a write changes, such as a time of change, or a view's name for it."""

    @model_validator(mode="after")
    def _names_the_order(self) -> Self:
        if not self.statement:
            if not (self.path and "{order_id}" in self.path and self.fields):
                raise ValueError("give a statement, or else fields and a path with {order_id} in it")
            return self
        if self.path or self.fields:
            raise ValueError("give a statement, or else fields and a path, but not both")
        if strange := set(self.value_names()) - set(get_args(DateValue)):
            raise unknown("parameter", min(strange), get_args(DateValue))
        if "order_id" not in parameters_of(self.statement):
            raise ValueError("the statement needs :order_id, or it would set every order's date")
        if self.also_changes is None and not self.changed_names():
            raise ValueError("the statement has no plain SET; list the columns it changes in also_changes")
        return self

    def value_names(self) -> list[str]:
        """Of those that a write takes."""
        return sorted({"order_id", *self.fields.values(), *parameters_of(self.statement or "")})

    def changed_names(self) -> list[str]:
        """The columns or properties that a write changes, and that the twin must therefore not read."""
        return [*assigned_columns(self.statement or ""), *self.fields, *(self.also_changes or ())]


class SourceSettings(ReadOptions):
    """A source without its secrets. It takes the options of an import."""

    type: Literal["sql", "odata", "files"]
    url: Annotated[str, Field(min_length=1, max_length=2000, pattern=r"^[^\x00-\x1f]*$")]
    """The database, the root of the OData service, or the folder. A user and password are taken out of it."""
    recipe: Name | None = None
    """`odoo`, `erpnext`, `sap` or `business-central`. It fills in the fields that are left out."""
    tables: Annotated[dict[TableName, Table], Field(default_factory=dict, max_length=20)]
    """For each, a SELECT, an OData path or a pattern of file names. `orders` is an order table or an event
    log, and `stock` the stock position. Any other, such as `lines`, is joined to the orders."""
    mode: Mode = "mirror"
    """What a pull does with the stored orders, as for an import."""
    stock_options: StockOptions = StockOptions()
    timezone: TimeZone | None = None
    """For times that name no zone. By default the twin's."""
    time_limit: Annotated[Seconds, Field(gt=0, le=4 * HOUR)] = 10 * MINUTE
    """For reading all the tables."""

    every: Annotated[Seconds, Field(ge=1, le=10 * YEAR)] | None = None
    """Pull at once, and then at this interval."""
    cron: Cron | None = None
    """Pull at these times, in the twin's time zone."""
    relearn: bool = True
    """After a pull, learn a model if the twin has none, or if its model has drifted or grown old."""
    write_back: WriteBack | None = None
    """Without it, the source is only read."""

    user: Name | None = None
    """With `token_url`, the client's id. For S3, the id of the access key."""
    changed_column: Name | None = None
    """For `sql`: the column of `orders` that says when each last changed. Only changes are then read."""
    token_url: Name | None = None
    """For `odata`: where OAuth client credentials get their token. Without it, a login is basic."""
    scope: Name | None = None
    """What the token is asked for."""
    host_key: Name | None = None
    """For SFTP: the fingerprint of the server's key, `SHA256:…`. A pull without it names the key it meets."""
    endpoint_url: Name | None = None
    """For S3: the server. By default Amazon's in the `region`."""
    region: Annotated[str, Field(pattern=r"^[a-z0-9-]{1,40}$")] | None = None
    """For S3. By default `us-east-1`."""
    settle: Annotated[Seconds, Field(le=DAY)] = 10
    """For `files`: how long a file must be unchanged to count as complete."""


class Source(SourceSettings):
    """Where a twin reads from. The secrets are stored encrypted, and never shown again."""

    model_config = ConfigDict(
        hide_input_in_errors=True,
        json_schema_extra={
            "examples": [
                {
                    "type": "sql",
                    "url": "postgresql://twin:secret@erp.example.com/sales",
                    "tables": {"orders": "SELECT order_id, ordered_at, shipped_at FROM orders"},
                    "every": "PT15M",
                }
            ]
        },
    )

    password: Secret = None
    """With `token_url`, the client's secret. For S3, the secret key. With `private_key`, its passphrase."""
    private_key: Secret = None
    """For SFTP, as the text of a key file."""

    @model_validator(mode="before")
    @classmethod
    def _completed(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if isinstance(name := given.get("recipe"), str):
            given = read_recipe(name) | given
        if isinstance(url := given.get("url"), str) and (login := _LOGIN.fullmatch(url.strip())):
            named = {part: unquote(login[part]) for part in ("user", "password") if login[part]}
            given = given | {part: given.get(part) or text for part, text in named.items()}
            given["url"] = login["scheme"] + login["rest"]
        return given

    @model_validator(mode="after")
    def _fits_its_type(self) -> Self:
        if ORDERS not in self.tables and (set(self.tables) != {STOCK} or self.changed_column):
            raise ValueError("tables needs orders, unless stock is the only one; or name a recipe")
        if self.type != "odata" and not all(isinstance(table, str) for table in self.tables.values()):
            raise ValueError("only the type odata takes a list as a table")
        for owner, names in _ONLY_FOR.items():
            if owner != self.type and (name := next((n for n in names if getattr(self, n)), None)):
                raise ValueError(f"{name} goes with the type {owner}")
        if self.token_url and not (self.user and self.password):
            raise ValueError("token_url needs the client's id as user, and its secret as password")
        if self.every and self.cron:
            raise ValueError("give every or cron, not both")
        return self

    @model_validator(mode="after")
    def _reads_nothing_that_it_writes(self) -> Self:
        if self.write_back is None:
            return self
        if self.type != ("sql" if self.write_back.statement else "odata"):
            raise ValueError("write_back takes a statement for the type sql, and a path for the type odata")
        for name in self.write_back.changed_names():
            word = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)", re.IGNORECASE)
            for table, parts in self.tables.items():
                texts = (
                    [parts]
                    if isinstance(parts, str)
                    else [f"{p.path} {[*p.columns.values()]}" for p in parts]
                )
                is_exempt = table == STOCK or word.fullmatch(self.changed_column or "")
                if not is_exempt and any(map(word.search, texts)):
                    raise ValueError(
                        f"write_back changes {name!r}, which the table {table} reads, so the twin would take "
                        "its own dates for the ERP's; write to a field of its own, or do not read that one"
                    )
        return self

    def without_secrets(self, text: str) -> str:
        """For the words of a driver or a server, which may quote what they were sent."""
        for secret in filter(None, (self.password, self.private_key)):
            text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", "***", text)
        return text


def recipe_texts() -> dict[str, str]:
    """The TOML of each recipe, by its name."""
    found = (files(__package__) / "recipes").iterdir()
    return dict(sorted((file.name.removesuffix(".toml"), file.read_text("utf-8")) for file in found))


def read_recipe(name: str) -> dict[str, Any]:
    """The fields of a source that a recipe gives."""
    if name not in (texts := recipe_texts()):
        raise unknown("recipe", name, texts)
    return tomllib.loads(texts[name])
