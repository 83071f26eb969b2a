"""Train the checkpoints behind a named model again, and write the model cards.

    python pretrained/recipes/retrain.py DATA NAME

docs/retraining.md says what DATA holds, and where to get it. Run it again to go on after a stop.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from training_data import build_store
from widen import widen

from ase_cgcnn import evaluate
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.registry import NAMED, shipped
from ase_cgcnn_cli.cards import cards_markdown

RECIPES = Path(__file__).resolve().parent
CARDS = RECIPES.parents[1] / "docs" / "model-cards.md"


class Step(NamedTuple):
    store: str
    start: str | None = None  # the checkpoint whose weights it starts from
    is_shipped: bool = True
    width: int | None = None  # to which that checkpoint is widened first


STEPS = {
    "narrow-start": Step("training", "legacy-general", is_shipped=False),
    "narrow": Step("training", "narrow-start", is_shipped=False),
    "wide": Step("training", "narrow", is_shipped=False, width=192),
    "general": Step("training", "wide"),
    "perovskite": Step("perovskites"),
    "legacy-general": Step("mp"),
    "legacy-elastic": Step("mp", "legacy-general"),
}
# The cards' other test sets: each one's title, and its store.
CANDIDATES = {
    "unrelaxed test candidates in new chemical systems": "new-system",
    "unrelaxed test candidates of new families": "new-family",
}


def run(*arguments: object) -> None:
    command = [str(argument) for argument in arguments]
    print("python", *command, file=sys.stderr)
    subprocess.run([sys.executable, *command], check=True)


def trained(name: str, data: Path, work: Path) -> Path:
    step = STEPS[name]
    output = work / f"{name}.safetensors"
    store = build_store(step.store, data, work)
    options = ["--db", store, "--config", RECIPES / f"{name}.toml", "-o", output, "--resume"]
    if step.start:
        start = shipped(step.start)
        if not STEPS[step.start].is_shipped:
            start = trained(step.start, data, work)
        if step.width:
            widened = widen(Checkpoint.load(start), step.width)
            start = work / f"{step.start}-widened.safetensors"
            widened.save(start)
        options += ["--from", start]
    run("-m", "ase_cgcnn_cli", "train", *options)
    return output


def ship(name: str, output: Path, data: Path, work: Path) -> None:
    checkpoint = Checkpoint.load(output)
    if name == "general":
        for title, candidates in CANDIDATES.items():
            result = evaluate(build_store(candidates, data, work), output)
            checkpoint.spec.scores[title] = result["scores"]
    checkpoint.save(shipped(name))
    if name == "general":
        run(RECIPES / "references.py", data)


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
            output = trained(checkpoint, chosen.data, chosen.work)
            ship(checkpoint, output, chosen.data, chosen.work)
    CARDS.write_text(cards_markdown(), encoding="utf-8")


if __name__ == "__main__":
    main()
