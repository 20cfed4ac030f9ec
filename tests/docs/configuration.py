"""`python -m tests.docs.configuration` rewrites the key tables of docs/configuration.md from the schema."""

from controller.config import load_config
from controller.config.template import describe, sections, toml_value
from tests.support import ROOT

PAGE = ROOT / "docs" / "configuration.md"
MARK = "<!-- generated from here on: python -m tests.docs.configuration -->\n"


def page():
    de, paper = (load_config(None, {"preset": preset}, environ={}) for preset in ("de", "paper"))
    lines = []
    for section, fields in sections():
        lines += [
            f"\n### {f'`[{section}]`' if section else 'Top level'}\n",
            "| Key | Default | Meaning |",
            "|---|---|---|",
        ]
        for key, field in fields:
            default, other = toml_value(de, key), toml_value(paper, key)
            shown = f"`{default}`" if default else "unset"
            if other != default and key != "preset":
                shown += f"; paper: `{other}`"
            lines.append(f"| `{key.rpartition('.')[2]}` | {shown} | {describe(field)} |")
    return PAGE.read_text().partition(MARK)[0] + MARK + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
