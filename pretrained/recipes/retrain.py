"""Train the checkpoints behind a named model again, and write the model cards.

    python pretrained/recipes/retrain.py DATA NAME

DATA holds `mp/` and `perovskites.extxyz.gz`, whose crystals carry their labels and their `split`.
Run it again to go on after a stop.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

from ase_cgcnn.models.registry import NAMED, shipped
from ase_cgcnn_cli.cards import cards_markdown

RECIPES = Path(__file__).resolve().parent
# Each checkpoint's data, and the checkpoint that it starts from.
STEPS = {
    "general": ("mp", None),
    "elastic": ("mp", "general"),
    "perovskite": ("perovskites.extxyz.gz", None),
}


def cgcnn(*arguments: object) -> None:
    command = [str(argument) for argument in arguments]
    print("cgcnn", *command, file=sys.stderr)
    subprocess.run([sys.executable, "-m", "ase_cgcnn_cli", *command], check=True)


def retrain(checkpoint: str, data: Path, work: Path) -> Path:
    source, base = STEPS[checkpoint]
    store, output = work / f"{source.partition('.')[0]}.h5", work / f"{checkpoint}.safetensors"
    if not store.exists():
        cgcnn("build", data / source, "-o", store)
    start: list[object] = ["--from", retrain(base, data, work)] if base else []
    cgcnn(
        "train",
        "--db",
        store,
        "--config",
        RECIPES / f"{checkpoint}.toml",
        *start,
        "-o",
        output,
        "--resume",
    )
    shutil.copy(output, shipped(checkpoint))
    return output


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("name", choices=NAMED, nargs="?", default="all")
    parser.add_argument("--work", type=Path, default=Path("runs"), help="for stores and models")
    parser.add_argument("--cards", action="store_true", help="only write the cards")
    chosen = parser.parse_args()
    if not chosen.cards:
        if chosen.data is None:
            parser.error("give DATA, or --cards")
        chosen.work.mkdir(parents=True, exist_ok=True)
        for checkpoint in dict.fromkeys(NAMED[chosen.name].values()):
            retrain(checkpoint, chosen.data, chosen.work)
    (RECIPES.parents[1] / "docs" / "model-cards.md").write_text(cards_markdown(), encoding="utf-8")


if __name__ == "__main__":
    main()
