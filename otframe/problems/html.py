"""Tables for notebooks. Every cell is escaped, since costs, solvers and their reasons are named by users."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

from otframe.backends.registry import find_adapter

_LISTED = 4
_CELL = "text-align: left; padding: 0.15em 1em 0.15em 0; vertical-align: top"


def table(title: str, rows: Iterable[tuple[str, str]]) -> str:
    body = "".join(
        f'<tr><th style="{_CELL}">{escape(name)}</th><td style="{_CELL}">{escape(text)}</td></tr>'
        for name, text in rows
    )
    caption = f'<caption style="caption-side: top; {_CELL}; font-weight: bold">{escape(title)}</caption>'
    return f"<table>{caption}{body}</table>"


def brief(part: object) -> str:
    """A repr that stays short for arrays and for long lists."""
    if find_adapter(part) and (shape := getattr(part, "shape", ())):
        return f"array of shape {tuple(shape)}"
    if isinstance(part, tuple | list):
        return ", ".join([*map(brief, part[:_LISTED]), *[f"… ({len(part)} in all)"] * (len(part) > _LISTED)])
    return repr(part)
