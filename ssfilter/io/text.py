"""From bytes to numbered lines: the one place that decodes a file."""

import codecs
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from ssfilter.errors import InputError
from ssfilter.io.inputs import read_bytes
from ssfilter.limits import check_rows

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: The first bytes of a zip archive, which an xlsx workbook is.
ZIP_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
# How much of a file is searched for the zero bytes of UTF-16.
_SAMPLE_BYTES = 400
# A no-break or thin space, after a digit and before exactly three.
_THOUSANDS_SPACE = re.compile(r"[\xa0\u202f\u2009](?<=\d.)(?=\d{3}(?!\d))")
# Makes those spaces ordinary ones, and deletes byte-order marks, zero-width spaces and direction marks.
_INVISIBLE = str.maketrans("\xa0\u202f\u2009", "   ", "\ufeff\u200b\u200e\u200f")


@dataclass(frozen=True)
class Line:
    """A line of a file, which knows its place. Lines are numbered from 1."""

    file: Path | str
    number: int
    text: str

    def refuse(self, cause: str) -> InputError:
        """The error to raise about this line."""
        ending = "" if cause.endswith("?") else "."
        return InputError(f"{self.file}, line {self.number}: {cause}{ending}")


def decode(content: bytes) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, whichever the bytes turn out to be."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    # Without a mark, UTF-16 shows itself by a zero in every second byte.
    sample = content[:_SAMPLE_BYTES]
    even_zeros, odd_zeros = sample[0::2].count(0), sample[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(sample) / 4:
        return content.decode("utf-16-be" if even_zeros > odd_zeros else "utf-16-le", errors="replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:  # guessing the wrong code page may misspell a name, but never changes a number
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def normalise_text(text: str) -> str:
    """The text in Unicode's composed form, without invisible characters or special spaces.

    Such a space between thousands becomes an apostrophe, so that no reader splits the number there.
    """
    return unicodedata.normalize("NFC", _THOUSANDS_SPACE.sub("'", text).translate(_INVISIBLE))


def read_lines(file: Path, is_input: bool = True) -> list[Line]:
    """The lines of a text file, whatever its encoding and its line endings. There is at least one.

    Without `is_input`, the file is only being looked at, and is not recorded as one that a result came from.
    """
    content = read_bytes(file, is_input)
    if content.startswith((ZIP_SIGNATURE, _XLS_SIGNATURE)):
        raise InputError(f"{file} is an old workbook or an archive. Save it as text, or a table as xlsx.")
    check_rows((content.count(b"\n") or content.count(b"\r")) - 1, f"{file} has")
    text = normalise_text(decode(content)).rstrip("\x00\x1a\r\n")
    if "\x00" in text:
        raise InputError(f"{file} is not a text file.")
    if not text.strip():
        raise InputError(f"{file} is empty.")
    return [Line(file, number, line) for number, line in enumerate(re.split(r"\r*\n|\r", text), 1)]
