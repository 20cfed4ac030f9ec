"""A page as one file, with its style, scripts and data inside."""

import json
from collections.abc import Mapping
from html import escape
from string import Template
from typing import Any

from controller.pages.assets import FOLDER, plotly_script
from controller.pages.table import Table


def standalone(name: str, title: str, text: Mapping[str, str], table: Table, data: Any) -> str:
    """NAME.html with `text` and `table` filled in. NAME.js finds `data` in the element of that id."""
    words = {key: escape(value) for key, value in text.items()}
    return Template(_read("document.html")).substitute(
        title=escape(title),
        style=_read("style.css"),
        body=Template(_read(f"{name}.html")).substitute(words, table=table.as_html()),
        # With no "<" in it, no text can end the element.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        plotly=plotly_script().read_text(encoding="utf-8"),
        charts=_read("charts.js"),
        script=_read(f"{name}.js"),
    )


def _read(name: str) -> str:
    return (FOLDER / name).read_text(encoding="utf-8")
