"""Detects a text's encoding, and converts it to UTF-8."""

import codecs
import re
from itertools import islice

import charset_normalizer

from app.core.errors import InvalidInput

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ZERO_PATTERNS = (
    (rb"([^\0]\0\0\0){2}", "utf-32-le"),
    (rb"(\0\0\0[^\0]){2}", "utf-32-be"),
    (rb"([^\0]\0){2}", "utf-16-le"),
    (rb"(\0[^\0]){2}", "utf-16-be"),
)


def as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text without its byte-order mark, and a warning if the encoding had to be guessed."""
    encoding = marked_encoding(content) or encoding
    if encoding is None and content.isascii():
        return content, []
    try:
        return _recode(content, encoding or "utf-8"), []
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        guess = None if encoding or _mostly_utf8(content) else _code_page(content)
        if guess is None:
            raise InvalidInput(
                f"line {line} is not valid {encoding or 'UTF-8'} text; "
                "save the file as UTF-8, or name its encoding with option encoding"
            ) from None
        sample = content[max(0, error.start - 15) : error.start + 15].decode(guess, "ignore")
    except (LookupError, ValueError):
        raise InvalidInput(f"unknown encoding {encoding!r}; use a name such as 'utf-8' or 'cp1252'") from None
    return _recode(content, guess), [
        f"The file is not UTF-8 and was read as {guess}, so that line {line} holds {sample!r}. "
        "If that is wrong, set option encoding."
    ]


def marked_encoding(content: bytes) -> str | None:
    """The encoding that the first bytes give away."""
    marked = (name for mark, name in _MARKS if content.startswith(mark))
    wide = (name for pattern, name in _ZERO_PATTERNS if re.match(pattern, content))
    return next(marked, None) or next(wide, None)


def _recode(content: bytes, encoding: str) -> bytes:
    return content.decode(encoding).lstrip("\ufeff").encode()


def _mostly_utf8(content: bytes) -> bool:
    """Damaged UTF-8 is refused, because a code page would garble every sound letter in it."""
    text = content.decode(errors="replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - broken >= broken


def _code_page(content: bytes) -> str | None:
    runs = [run[0] for run in islice(re.finditer(rb"[\x80-\xff]+", content), 2000)]
    # Accents stand alone among ASCII letters. On so few of them, statistics do worse than the usual page.
    if sum(map(len, runs)) < 1.5 * len(runs) and _decodes(content, "cp1252"):
        return "cp1252"
    lines = islice((line for line in content.splitlines() if not line.isascii()), 2000)
    guesses = [match.encoding for match in charset_normalizer.from_bytes(b"\n".join(lines))]
    return next((guess for guess in guesses if _decodes(content, guess)), None)


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        _recode(content, encoding)
    except ValueError:
        return False
    return True
