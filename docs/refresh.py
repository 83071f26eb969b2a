"""Bring what the manual shows up to date with the code and the shipped models.

    python docs/refresh.py [PAGE.md | notebook | pictures]...

In a page, a `text` block that directly follows an `sh` or `bash` block becomes what the last of
those commands prints. With no argument, everything is done. It needs Chromium, and the extras `dev`
and `relax`.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import nbclient
import nbformat
from playwright.sync_api import sync_playwright

import ase_cgcnn

DOCS = Path(__file__).resolve().parent
COMMANDS = re.compile(
    r"(?ms)^```(?:sh|bash)\n(?P<lines>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?"
)
WIDTH = 80
TERMINAL = {
    "COLUMNS": str(WIDTH),
    "PYTHONUNBUFFERED": "1",
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
}
# Such lines come only on a first use or a slow machine.
PASSING_REMARKS = re.compile(r"(?m)^(?:Compiling .*|[a-z]+ing: [\d,]+(?: of [\d,]+)?)\n")


def refresh_page(page: Path, scratch: Path) -> None:
    text = page.read_text(encoding="utf-8")
    blocks = list(COMMANDS.finditer(text))
    while blocks and blocks[-1]["output"] is None:
        blocks.pop()
    shutil.copytree(DOCS / "examples", scratch / "docs" / "examples")
    outputs = [_printed(block["lines"], scratch) for block in blocks]
    for block, output in reversed(list(zip(blocks, outputs, strict=True))):
        if block["output"] is not None:
            text = text[: block.start("output")] + output + text[block.end("output") :]
    page.write_text(text, encoding="utf-8")


def _printed(commands: str, folder: Path) -> str:
    """Run each command, and give the last one's output as a terminal would show it."""
    for command in commands.replace("\\\n", "").splitlines():
        printed = subprocess.check_output(
            ["bash", "-c", command],
            cwd=folder,
            env=os.environ | TERMINAL,
            stderr=subprocess.STDOUT,
            text=True,
        )
    lines = PASSING_REMARKS.sub("", printed).strip("\n").splitlines()
    return "".join(textwrap.fill(line.rstrip(), WIDTH) + "\n" for line in lines)


def refresh_notebook(scratch: Path) -> None:
    path = DOCS / "examples" / "discovery.ipynb"
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": scratch}}
    nbclient.NotebookClient(notebook, resources=resources, record_timing=False).execute()
    nbformat.write(notebook, path)


def refresh_pictures(scratch: Path) -> None:
    ase_cgcnn.explain(DOCS / "examples" / "MgTiO3-cubic.vasp", DOCS / "images" / "sites.png")
    report = scratch / "report.html"
    ase_cgcnn.search("Li-Mn-O", report, where="not known", top=40)
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1400, "height": 880}, offline=True)
        page.goto(report.as_uri())
        page.screenshot(path=DOCS / "images" / "report.png")


def main() -> None:
    pages = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
    for part in sys.argv[1:] or [*pages, "notebook", "pictures"]:
        with tempfile.TemporaryDirectory() as scratch:
            if part == "notebook":
                refresh_notebook(Path(scratch))
            elif part == "pictures":
                refresh_pictures(Path(scratch))
            else:
                refresh_page(Path(part), Path(scratch))


if __name__ == "__main__":
    main()
