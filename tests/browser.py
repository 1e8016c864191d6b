"""Measure a page in headless Chromium."""

import json
import os
import re
import shutil
import subprocess
from html import escape, unescape

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="Chromium is missing")


def on_laptop_and_phone(source, measures, folder):
    """The value of `measures`, a JavaScript expression in the document `d`, at both widths."""
    # Our pages may run no script, so a page around them takes the measurements.
    frames = (f'<iframe width={w} height=800 srcdoc="{escape(source)}"></iframe>' for w in (1280, 375))
    script = f"""onload = () => document.body.textContent = JSON.stringify(
        [...document.querySelectorAll("iframe")].map(({{contentDocument: d}}) => ({measures})))"""
    (folder / "frames.html").write_text(
        f"<meta charset=utf-8><script>{script}</script>{''.join(frames)}", "utf-8"
    )
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync", "dump-dom"]
    flags += [
        "disable-background-networking",
        "disable-component-update",
        f"user-data-dir={folder / 'profile'}",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")
    command = [CHROMIUM, *(f"--{flag}" for flag in flags), (folder / "frames.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout
    return json.loads(unescape(re.search("<body>(.*)</body>", shown, re.DOTALL)[1]))
