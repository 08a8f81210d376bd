"""From bytes to numbered lines: the one place that decodes a file."""

import codecs
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from ssfilter.errors import InputError
from ssfilter.io.inputs import read_bytes
from ssfilter.limits import check_rows

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_THOUSANDS = re.compile(r"[\xa0\u202f\u2009](?<=\d.)(?=\d{3}(?!\d))")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f")) | dict.fromkeys(
    map(ord, "\xa0\u202f\u2009"), " "
)


@dataclass(frozen=True)
class Line:
    file: Path | str
    number: int
    text: str

    def refuse(self, cause: str) -> InputError:
        return InputError(f"{self.file}, line {self.number}: {cause}{'.' * (not cause.endswith('?'))}")


def decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) / 4:
        return content.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:  # a code page changes the spelling of names at most, never a number
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def visible(text: str) -> str:
    """A no-break space between thousands becomes an apostrophe, so that no reader splits a number there."""
    return unicodedata.normalize("NFC", _THOUSANDS.sub("'", text).translate(_INVISIBLE))


def read_lines(file: Path) -> list[Line]:
    content = read_bytes(file)
    if content.startswith(_SPREADSHEETS):
        raise InputError(f"{file} is an old workbook or an archive. Save it as text, or a table as xlsx.")
    check_rows((content.count(b"\n") or content.count(b"\r")) - 1, f"{file} has")
    text = visible(decode(content)).rstrip("\x00\x1a\r\n")
    if "\x00" in text:
        raise InputError(f"{file} is not a text file.")
    if not text.strip():
        raise InputError(f"{file} is empty.")
    return [Line(file, number, line) for number, line in enumerate(re.split(r"\r*\n|\r", text), 1)]
