"""The model cards as a page of the docs."""

from ase_cgcnn.analysis.info import info
from ase_cgcnn.models.registry import NAMED
from ase_cgcnn_cli.pages import page

_TOP = """# Model cards

`python pretrained/recipes/retrain.py --cards` writes this page from the shipped checkpoints.
`cgcnn info NAME` shows the same cards. [Models and accuracy](models.md) says how to read them."""


def cards_markdown() -> str:
    blocks = [_TOP]
    for name in NAMED:
        blocks.append(f"## {name}")
        for part in filter(None, page(info(name))):
            if not isinstance(part, str):
                blocks.append(part.markdown())
            elif part.startswith("- ") and blocks[-1].startswith("- "):
                blocks[-1] += f"\n{part}"
            else:
                blocks.append(f"  {part}" if part.startswith("  ") else part)
    return "\n\n".join(blocks) + "\n"
