#!/usr/bin/env python3
"""Rewrite the table in docs/reference/settings.md from the settings' definitions."""

from pathlib import Path

from sfr_ros.formats.rig.settings import NODE_SETTINGS, SETTINGS

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "settings.md"
_HEAD = "| Setting | Default | Meaning | Takes | Nodes |\n|---|---|---|---|---|\n"


def page() -> str:
    """Return the page with its table up to date."""
    text = PAGE.read_text().partition(_HEAD)[0] + _HEAD
    for name, setting in SETTINGS.items():
        value = list(setting.default) if isinstance(setting.default, tuple) else setting.default
        default = f"`{str(value).lower()}`" if value != "" else ""
        nodes = ", ".join(node for node, names in NODE_SETTINGS.items() if name in names)
        text += f"| `{name}` | {default} | {setting.description} | {setting.expects} | {nodes} |\n"
    return text


if __name__ == "__main__":
    PAGE.write_text(page())
