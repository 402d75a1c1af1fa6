"""Reads and writes commands and mappings, in the XML formats CMD, AMAP and PMAP or as JSON."""

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

from lxml import etree
from pydantic import TypeAdapter, ValidationError

from app.core.errors import InvalidInput
from app.erp.commands import HEADER, Command, Mappings, casefolded, split_list
from app.erp.transactions import MasterData
from app.formats.files.decoding import as_utf8
from app.formats.files.markup import Element, declared_encoding, line_of, local_name, parse, xml_safe

T = TypeVar("T")
_COMMAND = TypeAdapter(Command)
_MAPPINGS = TypeAdapter(Mappings)


def read_commands(content: bytes, timezone: str = "UTC") -> list[Command]:
    """Parses a CMD or JSON file into commands. `timezone` is for timestamps that name none."""
    if _is_xml(content):
        entries = [
            (f"the command in line {line_of(command)}", _fields_of(command))
            for command in _children(_section(content, "commands"), "command")
        ]
    else:
        listed = _json_part(content, "commands")
        if not isinstance(listed, list):
            raise InvalidInput('the JSON holds no commands; write a list, or {"commands": [...]}')
        entries = [(f"command {number}", fields) for number, fields in enumerate(listed, 1)]
    if not entries:
        raise InvalidInput("the file holds no commands")
    return [_validated(_COMMAND, _dated(fields, timezone, place), place) for place, fields in entries]


def read_master_data(content: bytes) -> MasterData | None:
    """The master data that a JSON file holds beside its commands, if any."""
    document = None if _is_xml(content) else _read_json(content)
    given = document.get("master_data") if isinstance(document, dict) else None
    return None if given is None else _validated(TypeAdapter(MasterData), given, "master_data")


def read_activities(content: bytes) -> dict[str, tuple[str, ...]]:
    """Parses an activity mapping from AMAP or JSON.

    In AMAP, an activity has several transactions if its key recurs or its value is a list.
    """
    if _is_xml(content):
        activities: Any = {}
        for key, value in _pairs(content, "transactionMapping"):
            activities.setdefault(key, []).extend(split_list(value))
    else:
        activities = _json_part(content, "activities")
    return _validated(_MAPPINGS, {"activities": activities, "parameters": {}}, "the mapping").activities


def read_parameters(content: bytes) -> dict[str, str | None]:
    """Parses a parameter mapping from PMAP or JSON."""
    if _is_xml(content):
        parameters: Any = {}
        for key, value in _pairs(content, "parameterMapping"):
            if parameters.setdefault(key, value or None) != (value or None):
                raise InvalidInput(f"parameter {key!r} is mapped twice; keep one entry")
    else:
        parameters = _json_part(content, "parameters")
    return _validated(_MAPPINGS, {"activities": {}, "parameters": parameters}, "the mapping").parameters


def write_cmd(commands: Iterable[Command], timezone: str = "UTC") -> bytes:
    section = etree.Element("commands")
    for command in commands:
        element = etree.SubElement(section, "command")
        header = command.activity, command.resource or "", _wall_clock(command.timestamp, timezone)
        for name, text in (*zip(HEADER, header, strict=True), *command.values.items()):
            etree.SubElement(element, name).text = xml_safe(text)
    return _document(section)


def write_amap(activities: Mapping[str, Sequence[str]]) -> bytes:
    pairs = [(name, to) for name, transactions in activities.items() for to in transactions or [""]]
    return _mapping_document("transactionMapping", pairs)


def write_pmap(parameters: Mapping[str, str | None]) -> bytes:
    return _mapping_document("parameterMapping", [(name, to or "") for name, to in parameters.items()])


def _read_json(content: bytes) -> Any:
    try:
        return json.loads(as_utf8(content, None)[0], object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InvalidInput(f"the file is not valid JSON (line {error.lineno}: {error.msg})") from None
    except RecursionError:
        raise InvalidInput("the JSON is nested too deeply") from None


def _validated(adapter: TypeAdapter[T], fields: Any, place: str) -> T:
    try:
        return adapter.validate_python(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        where = ", ".join(filter(None, (place, ".".join(map(str, fault["loc"])))))
        raise InvalidInput(f"{where}: {fault['msg'].removeprefix('Value error, ')}") from None


def _is_xml(content: bytes) -> bool:
    """Refuses text whose encoding is a guess, since a garbled name would be written into the ERP."""
    try:
        text, guesses = as_utf8(content, declared_encoding(content))
    except InvalidInput as error:
        raise InvalidInput(f"{str(error).partition(';')[0]}; save the file as UTF-8") from None
    if guesses:
        raise InvalidInput("the file is not UTF-8 and declares no other encoding; save it as UTF-8")
    if not text.strip():
        raise InvalidInput("the file is empty")
    return text.lstrip().startswith(b"<")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise InvalidInput(f"{name!r} occurs twice in one JSON object; keep one")
        fields[name] = value
    return fields


def _json_part(content: bytes, name: str) -> Any:
    document = _read_json(content)
    return document.get(name, document) if isinstance(document, dict) else document


def _section(content: bytes, name: str) -> Element:
    """The root, or an element inside a wrapper such as `configurations`."""
    root = parse(content)
    sections: list[Element] = [
        one for one in (root, *root) if casefolded(local_name(one)) == casefolded(name)
    ]
    if len(sections) != 1:
        raise InvalidInput(
            f"the XML needs one <{name}> element, but <{local_name(root)}> has {len(sections)}; "
            "check that this is the right file"
        )
    return sections[0]


def _children(parent: Element, name: str) -> list[Element]:
    children = [child for child in parent if local_name(child)]
    for child in children:
        if casefolded(local_name(child)) != name:
            raise InvalidInput(f"line {line_of(child)}: expected <{name}>, not <{local_name(child)}>")
    return children


def _pairs(content: bytes, section: str) -> Iterable[tuple[str, str]]:
    for entry in _children(_section(content, section), "string"):
        key, value = entry.get("key"), entry.get("value")
        if key is None or value is None:
            raise InvalidInput(f"line {line_of(entry)}: <string> needs both a key and a value")
        yield key.strip(), value.strip()


def _fields_of(command: Element) -> dict[str, Any]:
    header: dict[str, Any] = {}
    values: dict[str, Any] = {}
    for child in filter(local_name, command):
        name = local_name(child)
        fields, key = (header, casefolded(name)) if casefolded(name) in HEADER else (values, name)
        if key in fields or any(map(local_name, child)):
            raise InvalidInput(f"line {line_of(child)}: <{name}> must occur once, and hold only text")
        fields[key] = "".join([child.text or "", *(comment.tail or "" for comment in child)]).strip()
    return {name: text for name, text in header.items() if text} | {"values": values}


def _dated(fields: Any, timezone: str, place: str) -> Any:
    if not isinstance(fields, dict) or not isinstance(text := fields.get("timestamp"), str):
        return fields
    try:
        instant = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InvalidInput(f"{place}: {text!r} is no timestamp; write it as 2021-02-23 10:00:00") from None
    return fields | {"timestamp": instant if instant.tzinfo else instant.replace(tzinfo=ZoneInfo(timezone))}


def _wall_clock(instant: datetime, timezone: str) -> str:
    """Without an offset, as CMD has it, except in the second pass of an hour that a clock change repeats."""
    local = instant.astimezone(ZoneInfo(timezone))
    return (local if local.fold else local.replace(tzinfo=None)).isoformat(" ")


def _mapping_document(name: str, pairs: Iterable[tuple[str, str]]) -> bytes:
    section = etree.Element(name)
    for key, value in pairs:
        etree.SubElement(section, "string", key=xml_safe(key), value=xml_safe(value))
    return _document(section)


def _document(section: Element) -> bytes:
    root = etree.Element("configurations")
    root.append(section)
    return etree.tostring(root, encoding="UTF-8", xml_declaration=True, pretty_print=True)
