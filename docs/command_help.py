"""A hook for MkDocs. It puts each command's own help into the manual, so that the two cannot differ."""

from typing import Any

import typer
from typer.testing import CliRunner

from ssfilter.cli.main import app

PLACE = "<!-- each command's help -->"


def _section(name: str) -> str:
    shown = CliRunner().invoke(app, [name, "--help"], prog_name="ssfilter", catch_exceptions=False)
    return f"### `{name}`\n\n```text\n{shown.stdout.strip()}\n```\n"


def on_page_markdown(markdown: str, **_: Any) -> str:
    if PLACE not in markdown:
        return markdown
    return markdown.replace(PLACE, "\n".join(map(_section, sorted(typer.main.get_command(app).commands))))
