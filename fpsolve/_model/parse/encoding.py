"""Bytes as editors and spreadsheets save them, to text."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from fpsolve._errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950", "cp1255", "cp1256", "cp874"]
_WORD_OF_ANOTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}|(?:[\x81-\x9f][\x40-\xfc]){3}")
# In the Greek code page, a letter on its own next to a sign, as in σ*dW.
_GREEK = rb"[\xe1-\xf6\xf8\xf9]"
_GREEK_SYMBOL = re.compile(
    rb"(?<![A-Za-z\x80-\xff])%b\d*\"? ?[*^/=]|[*^/]%b(?![A-Za-z\x80-\xff])" % (_GREEK, _GREEK)
)


def read_bytes(path: Path, limit: int, advice: str) -> bytes:
    """The content of a user's file. `advice` is for one that is past the limit."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}. Check the path.") from None
    if len(data) > limit:
        raise InputError(f"the file is past the limit of {limit:,} bytes. {advice}")
    return data


def decode(data: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or a Windows code page."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(encoding if 0 in data else _code_page(data), errors="replace")
    if "\0" in text:
        raise InputError("this is not a text file. Save it as plain text, in UTF-8.")
    return re.sub("\r\r?\n|\r", "\n", text).rstrip("\x1a")


def _code_page(data: bytes) -> str:
    """A guess. The code pages agree on digits and ASCII signs, so a wrong one alters only names."""
    beyond_ascii = re.findall("[^\0-\x7f]", data.decode("utf-8", errors="replace"))
    if beyond_ascii.count("\ufffd") <= len(beyond_ascii) / 3:
        return "utf-8-sig"  # with a stray byte
    if _GREEK_SYMBOL.search(data):
        return "cp1253"
    lines = [line for line in data.splitlines() if _WORD_OF_ANOTHER_SCRIPT.search(line)]
    if lines:
        import charset_normalizer

        if guess := charset_normalizer.from_bytes(b"\n".join(lines), cp_isolation=_OTHER_SCRIPTS).best():
            return guess.encoding
    return "cp1252"
