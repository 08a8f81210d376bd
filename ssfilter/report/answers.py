"""The answer at the top of a report, and help with wording it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

#: It sets the colour of the answer's box. "plain" is for an answer that judges nothing.
Tone = Literal["good", "doubtful", "bad", "plain"]


@dataclass
class Answer:
    headline: str
    tone: Tone = "plain"
    sentences: list[str] = field(default_factory=list)
    #: What to do next.
    advice: str = ""
    #: A sentence from each check or other part of the report. `contents.answer` fills these in.
    findings: list[str] = field(default_factory=list)


def listed(names: Iterable[str]) -> str:
    """As in "a, b and c". There must be at least one."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
