"""A hook of mkdocs: the pages of the site that come from the README, the notebook and the code."""

import dataclasses
import html
import inspect
import json
import re
from pathlib import Path
from typing import Any

import typer.main
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import ase_cgcnn
from ase_cgcnn_cli.main import app

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOK = "examples/discovery.ipynb"
# A link that is a paragraph of its own. The site shows the file under it.
EXAMPLE_LINK = re.compile(r"(?m)^\[[^]]+\]\((?P<path>examples/\w+\.(?P<language>py|toml))\)$")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {
        "index.md": _home(),
        "notebook.md": _notebook(),
        "commands.md": _commands(),
        "api.md": _api(),
        "licence.md": "# Licence\n\n" + (ROOT / "LICENSE").read_text(encoding="utf-8"),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links that are written for the repository, made to lead to the site's own pages."""
    markdown = EXAMPLE_LINK.sub(_with_example, markdown)
    return markdown.replace(f"]({NOTEBOOK})", "](notebook.md)")


def _with_example(link: re.Match[str]) -> str:
    text = (ROOT / "docs" / link["path"]).read_text(encoding="utf-8")
    return f"{link[0]}\n\n```{link['language']}\n{text}```"


def _home() -> str:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    return readme.replace("](docs/", "](").replace("](LICENSE)", "](licence.md)")


def _notebook() -> str:
    cells = json.loads((ROOT / "docs" / NOTEBOOK).read_text(encoding="utf-8"))["cells"]
    blocks = []
    for cell in cells:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            blocks.append(source)
            continue
        blocks.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = output.get("data", {})
            if "image/png" in data:
                picture = "".join(data["image/png"]).strip()
                blocks.append(f'<img alt="The plot" src="data:image/png;base64,{picture}">')
            else:
                text = "".join(output.get("text") or data["text/plain"]).rstrip()
                blocks.append(f"```text\n{text}\n```")
    blocks.insert(1, f'<a href="{NOTEBOOK}" download>Download the notebook</a> to run it.')
    return "\n\n".join(blocks)


def _api() -> str:
    blocks = [
        "# Python API",
        "Import these from `ase_cgcnn`. [Calculator and Python](python.md) introduces them.",
    ]
    public = {name: getattr(ase_cgcnn, name) for name in ase_cgcnn.__all__}

    def results_last(name: str) -> tuple[bool, bool]:
        value = public[name]
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        return is_error, dataclasses.is_dataclass(value)

    for name in sorted(public, key=results_last):
        block = f"::: {public[name].__module__}.{name}"
        if name == "CGCNNCalculator":
            block += "\n    options: { members: [attach, set], merge_init_into_class: true }"
        blocks.append(block)
    return "\n\n".join(blocks)


def _commands() -> str:
    blocks = [
        "# Commands",
        "`cgcnn COMMAND --help` shows the same text, and `cgcnn --version` the version.",
    ]
    for name, command in typer.main.get_command(app).commands.items():  # type: ignore[attr-defined]
        arguments = [_spelling(p) for p in command.params if p.param_type_name == "argument"]
        usage = " ".join(["cgcnn", name, "[OPTIONS]", *arguments])
        rows = [_row(parameter) for parameter in command.params if not parameter.hidden]
        table = "\n".join(["| argument | meaning | default |", "| --- | --- | --- |", *rows])
        blocks += [f"## {name}", inspect.cleandoc(command.help), f"```text\n{usage}\n```", table]
        example = command.epilog.partition("Example:")[2].strip()
        blocks.append(f"```console\n$ {example}\n```")
    return "\n\n".join(blocks)


def _spelling(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper()
    flags = ", ".join([*parameter.opts, *parameter.secondary_opts])
    if parameter.is_flag:
        return flags
    return f"{flags} {parameter.metavar or parameter.name.upper()}"


def _row(parameter: Any) -> str:
    if parameter.required:
        default = "required"
    elif isinstance(parameter.show_default, str):
        default = parameter.show_default
    elif parameter.default is None or parameter.default is False:
        default = ""
    else:
        default = f"`{parameter.default}`"
    meaning = html.escape(parameter.help or "", quote=False).replace("|", r"\|")
    return f"| `{_spelling(parameter)}` | {meaning} | {default} |"
