"""Detects a text's encoding, and converts it to UTF-8."""

import codecs
import re
import unicodedata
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
# The bytes of the everyday characters in each East Asian code page: the first level of its national standard.
# The narrowest comes first, since any Korean text is also a string of everyday Chinese characters.
_EVERYDAY = {
    "cp949": rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "euc_jp": rb"[\xa1\xa3-\xa5\xb0-\xcf][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6].",
}
# Most Korean syllables in use have no doubled consonant, and end in a vowel or in k, n, l, m, p or ng.
_PLAIN_SYLLABLE = re.compile(
    "[^\u1101\u1104\u1108\u110a\u110d][\u1161-\u1175][\u11a8\u11ab\u11af\u11b7\u11b8\u11bc]?"
)
# Words of an order process whose bytes are Korean syllables too. The few words of a table may all be such.
_CHINESE_WORDS = re.compile("订单|发货|出库|付款|客户|产品|包装|交货|交付|开票|创建|批准|检验|加工|日期|金额")
_LEAST_EVERYDAY, _AS_GOOD = 0.8, 0.1
_BYTES_AT_ONCE = 1 << 20


def as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text without its byte-order mark, and a warning if the encoding had to be guessed."""
    encoding = marked_encoding(content) or encoding
    if encoding in (None, "utf-8") and _is_utf8(unmarked := content.removeprefix(codecs.BOM_UTF8)):
        return unmarked.removeprefix(codecs.BOM_UTF8), []  # a tool may add a mark to a file that has one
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


def _is_utf8(content: bytes) -> bool:
    """A block at a time, since the whole text would take up to four times the file's memory."""
    blocks = (content[start : start + _BYTES_AT_ONCE] for start in range(0, len(content), _BYTES_AT_ONCE))
    try:
        return content.isascii() or all(codecs.iterdecode(blocks, "utf-8"))
    except UnicodeDecodeError:
        return False


def _recode(content: bytes, encoding: str) -> bytes:
    return content.decode(encoding).lstrip("\ufeff").encode()


def _mostly_utf8(content: bytes) -> bool:
    """Damaged UTF-8 is refused, because a code page would garble every sound letter in it."""
    text = content.decode(errors="replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - broken >= broken


def _code_page(content: bytes) -> str | None:
    sample = b"\n".join(islice((line for line in content.splitlines() if not line.isascii()), 2000))
    if (guess := _east_asian(sample)) and _decodes(content, guess):
        return guess
    runs = [run[0] for run in islice(re.finditer(rb"[\x80-\xff]+", content), 2000)]
    # Accents stand alone among ASCII letters. On so few of them, statistics do worse than the usual page.
    if sum(map(len, runs)) < 1.5 * len(runs) and _decodes(content, "cp1252"):
        return "cp1252"
    guesses = [match.encoding for match in charset_normalizer.from_bytes(sample)]
    return next((guess for guess in guesses if _decodes(content, guess)), None)


def _east_asian(sample: bytes) -> str | None:
    """A table repeats a few words, which is too little for the statistics of prose."""
    shares = {encoding: _everyday_share(sample, encoding) for encoding in _EVERYDAY}
    if shares["cp949"] and shares["gb18030"] >= _LEAST_EVERYDAY and not _is_korean(sample):
        del shares["cp949"]
    least = max(_LEAST_EVERYDAY, max(shares.values()) - _AS_GOOD)
    return next((encoding for encoding, share in shares.items() if share >= least), None)


def _is_korean(sample: bytes) -> bool:
    """Chinese that is read as Korean gives syllables at random, and a Hanja for every third character."""
    text, words = sample.decode("cp949"), set(_CHINESE_WORDS.findall(sample.decode("gb18030")))
    letters = [unicodedata.normalize("NFD", one) for one in set(text) if one.isalpha() and not one.isascii()]
    # Roughly the logarithm of how much likelier each kind is in Korean.
    score = sum(1 if _PLAIN_SYLLABLE.fullmatch(one) else -1 if one[1:] else -4 for one in letters)
    return score >= 6 * len(words)


def _everyday_share(sample: bytes, encoding: str) -> float:
    try:
        words = set(re.findall(r"[^\x00-\x7f]+", sample.decode(encoding)))
    except UnicodeDecodeError:
        return 0
    if sum(map(len, words)) < 1.5 * len(words):  # an accent and the letter after it may pass for a character
        return 0
    characters = [character.encode(encoding, "replace") for character in set("".join(words))]
    return sum(bool(re.fullmatch(_EVERYDAY[encoding], one)) for one in characters) / max(len(characters), 1)


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        _recode(content, encoding)
    except ValueError:
        return False
    return True
