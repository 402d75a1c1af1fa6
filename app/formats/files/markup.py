"""Safe XML parsing and escaping. Entities are off, nothing is fetched, and logs are streamed."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import TypeAlias

from lxml import etree

from app.core.errors import InvalidInput
from app.formats.files.decoding import as_utf8

Element: TypeAlias = etree._Element

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def declared_encoding(content: bytes) -> str | None:
    """What the XML declaration says, unless it says Unicode: then the bytes are more reliable."""
    match = re.match(rb"""\s*<\?xml[^>]{0,99}encoding\s*=\s*["']([\w.-]{1,40})""", content)
    return match[1].decode() if match and not match[1].lower().startswith(b"utf") else None


def refuse_entities(text: bytes) -> None:
    if b"<!ENTITY" in text:
        raise InvalidInput("the XML declares entities, which are not read; export it without a DOCTYPE")


def stream(text: bytes, *tags: str) -> Iterator[Element]:
    """Each element with one of these local names, complete. It is freed when the next is asked for."""
    with _refusing_faults(text):
        for _, element in etree.iterparse(
            BytesIO(_unpadded(text)),
            tag=[f"{{*}}{tag}" for tag in tags],
            encoding="utf-8",
            resolve_entities=False,
            no_network=True,
        ):
            yield element
            element.clear()
            if (parent := element.getparent()) is not None:
                parent.remove(element)


def parse(content: bytes) -> Element:
    text, _ = as_utf8(content, declared_encoding(content))
    # An empirical distribution in an exported model can exceed the default limit on one text.
    parser = etree.XMLParser(encoding="utf-8", resolve_entities=False, no_network=True, huge_tree=True)
    with _refusing_faults(text):
        return etree.fromstring(_unpadded(text), parser)


def local_name(element: Element) -> str:
    return element.tag.rpartition("}")[2] if isinstance(element.tag, str) else ""


def line_of(element: Element) -> int:
    return element.sourceline if isinstance(element.sourceline, int) else 0


def xml_safe(text: str) -> str:
    """Replaces the control characters that XML cannot represent."""
    return _NOT_XML.sub("\ufffd", text)


def _unpadded(text: bytes) -> bytes:
    """Without the declaration if space precedes it, which XML forbids and editors leave."""
    return re.sub(rb"\A(\s+)<\?xml[^>]*>", rb"\1", text) if text[:1].isspace() else text


@contextmanager
def _refusing_faults(text: bytes) -> Iterator[None]:
    refuse_entities(text)
    try:
        yield
    except etree.XMLSyntaxError as error:
        raise InvalidInput(f"the file is not well-formed XML ({error.msg}); export it again") from None
