"""The model cards as a page of the docs."""

from ase_cgcnn.analysis.info import info
from ase_cgcnn.models.registry import installed
from ase_cgcnn_cli.pages import page

_TOP = """# Model cards

`python pretrained/recipes/retrain.py --cards` writes this page from the shipped checkpoints, and
`cgcnn info NAME` shows the same cards. The other names, such as `formation`, each give a part of
`all`. The [glossary](method.md#glossary) explains the measures."""
_MODELS = ("all", "functional", "perovskite", "legacy")


def cards_markdown() -> str:
    blocks = [_TOP]
    for name in [name for name in _MODELS if name in installed()]:
        blocks.append(f"## {name}")
        for part in filter(None, page(info(name))):
            if not isinstance(part, str):
                blocks.append(part.markdown())
            elif part.startswith("- ") and blocks[-1].startswith("- "):
                blocks[-1] += f"\n{part}"
            elif part.startswith("  "):
                blocks.append(f"  {part}")  # four spaces make a block of code
            else:
                blocks.append(part)
    return "\n\n".join(blocks) + "\n"
