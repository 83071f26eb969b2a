"""Make a shipped model again, and write the model cards.

    python pretrained/recipes/retrain.py DATA NAME [--start CHECKPOINT] [--potential NAME]

The manual says what DATA holds, and where to get it. Run it again to go on after a stop.
"""

import argparse
import shutil
import subprocess
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from dormant import recycle_dormant_units
from functional_data import functional_crystals, subset_scores
from gap_labels import HSE_BY_MODEL, MEASURED, MEASURED_BY_MODEL, PBE
from labelling import generated_cells, label, polymorph_candidates, search_candidates
from probability import fit_calibrator, validation_crystals
from references import predict_references, read_known, write_references
from sources import crystals_in
from substitution import substituted_candidates
from training_data import MODEL_LABELLED, dft_crystals, training_crystals

from ase_cgcnn import build, evaluate
from ase_cgcnn.models.checkpoint import Checkpoint, read_spec
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.equal_crystals import Descriptors
from ase_cgcnn_cli.cards import cards_markdown

RECIPES = Path(__file__).resolve().parent
CARDS = RECIPES.parents[1] / "docs" / "model-cards.md"
# The cards' other test sets: each one's title, by its candidates' label `new`.
CANDIDATES = {
    "system": "unrelaxed test candidates in new chemical systems",
    "family": "unrelaxed test candidates of new families",
}


@dataclass(frozen=True)
class Round:
    """Label candidates that the newest model ranks well, and train on all so far."""

    config: str
    epochs: int
    systems: int  # searches by elements
    search: Mapping[str, int] = field(default_factory=dict)  # their options
    formulas: int = 0  # searches for known compounds
    generated: int = 0  # cells of the pool
    substituted: int = 0
    rivals: int = 4  # of each substituted candidate; with fewer, more are far above the hull
    recycles: bool = False  # whether dormant units start anew, which takes a long run to pay


@dataclass(frozen=True)
class Recipe:
    """The defaults are those of the shipped models."""

    data: Path
    work: Path  # for stores, labels and unfinished models
    shipped: Path = RECIPES.parent
    configs: Path = RECIPES
    potential: Any = "nequix"  # as for `relax`
    workers: int | None = None
    first_epochs: int = 100  # on the DFT labels alone, if there is no model to go on from
    rounds: tuple[Round, ...] = (
        Round("first", epochs=1, systems=320, generated=4000),
        Round("general", epochs=8, systems=170, formulas=250),
        Round("general", epochs=5, systems=400, substituted=50_000),
        Round(
            "general",
            epochs=8,
            systems=1800,
            search={"budget": 200, "top": 24},
            generated=6000,
            substituted=12_000,
            rivals=1,
            recycles=True,
        ),
    )

    def make_general(self, start: Path | None) -> None:
        """The checkpoint of `all`, and its references. With no `start`, from random weights."""
        if start is None:
            store = self.store("dft", dft_crystals(self.data))
            start = self.train("start", "first", store, "--epochs", self.first_epochs)
        model = start
        batches: list[Path] = []
        for number, plan in enumerate(self.rounds, start=1):
            name = f"round-{number}"
            batches += self.label_round(number, model)
            store = self.store(name, training_crystals(self.data, batches, start))
            if plan.recycles:
                recycle_dormant_units(model, self.work / f"{name}-start.safetensors")
                model = self.work / f"{name}-start.safetensors"
            model = self.train(name, plan.config, store, "--from", model, "--epochs", plan.epochs)
        self.ship_general(model, store, start)

    def label_round(self, number: int, model: Path) -> list[Path]:
        """The batches of one round. Rounds count from 1."""
        *earlier, plan = self.rounds[:number]
        data = self.data
        starts = {}
        if plan.generated:
            first = sum(each.generated for each in earlier)
            starts["generated"] = generated_cells(data, first, plan.generated)
        starts["searches"] = chain(
            search_candidates(data, model, plan.systems, seed=number, **plan.search),
            polymorph_candidates(data, model, plan.formulas, seed=number),
        )
        if plan.substituted:
            starts["substituted"] = substituted_candidates(
                data, model, plan.substituted, plan.rivals, seed=number
            )
        return [self.label(f"{kind}-{number}", own, model) for kind, own in starts.items()]

    def ship_general(self, model: Path, store: Path, start: Path) -> None:
        checkpoint = Checkpoint.load(model)
        # Generated cells include absurd ones, which must not end the warnings about such cells.
        checkpoint.spec.domain = read_spec(start).domain
        references = predict_references(self.data, model)
        exact = read_known(self.data).references
        validation = validation_crystals(store)
        checkpoint.spec.calibrator = fit_calibrator(validation, model, exact, references)
        checkpoint.trained_on = first_copies(store)
        checkpoint.spec.training["sources"] = count_sources(store)
        for new, title in CANDIDATES.items():
            candidates = (
                crystal
                for crystal in crystals_in(self.data / "wbm")
                if crystal.labels["split"] == "test" and crystal.labels["new"] == new
            )
            checkpoint.spec.scores[title] = evaluate(self.store(new, candidates), model)["scores"]
        path = self.shipped / "general.safetensors"
        hold_measured_gap_over_pbe(checkpoint, store, path)
        checkpoint.save(path)
        write_references(references, self.data, path, self.shipped / "references.safetensors")

    def make_functional(self) -> None:
        store = self.store("functional", functional_crystals(self.data))
        general = self.shipped / "general.safetensors"
        model = self.train("functional", "functional", store, "--from", general)
        checkpoint = Checkpoint.load(model)
        # Those of `general` would take 5 MB more, and say nothing of these labels.
        checkpoint.trained_on = first_copies(store)
        checkpoint.spec.scores |= subset_scores(store, model)
        checkpoint.save(self.shipped / model.name)

    def make_perovskite(self) -> None:
        store = self.store("perovskites", self.data / "perovskites.extxyz.gz")
        shutil.copy(self.train("perovskite", "perovskite", store), self.shipped)

    def make_legacy(self) -> None:
        store = self.store("mp", crystals_in(self.data / "mp"))
        general = self.train("legacy-general", "legacy-general", store)
        elastic = self.train("legacy-elastic", "legacy-elastic", store, "--from", general)
        for model in (general, elastic):
            shutil.copy(model, self.shipped)

    def label(self, name: str, starts: Iterable[Any], model: Path) -> Path:
        label(name, starts, self.potential, model, self.work, self.workers)
        return self.work / name

    def store(self, name: str, inputs: Any) -> Path:
        """Built, unless it is there already."""
        path = self.work / f"{name}.h5"
        if not path.exists():
            build(inputs, path, workers=self.workers)
        return path

    def train(self, name: str, config: str, store: Path, *options: object) -> Path:
        """In a process of its own: one that has imported torch can start no workers."""
        output = self.work / f"{name}.safetensors"
        if not output.exists():
            files = ["--db", store, "--config", self.configs / f"{config}.toml", "-o", output]
            command = ["-m", "ase_cgcnn_cli", "train", *files, "--resume", *options]
            subprocess.run([sys.executable, *map(str, command)], check=True)
        return output


def hold_measured_gap_over_pbe(checkpoint: Checkpoint, store: Path, draft: Path) -> None:
    """And score it again. Training does not, since a user's `band_gap` need not be PBE's."""
    measured = checkpoint.spec.target(MEASURED)
    assert measured
    measured.at_least = PBE
    checkpoint.save(draft)
    for part in ("val", "test"):
        scores = evaluate(store, draft, part=part)["scores"]
        checkpoint.spec.scores[part][MEASURED] |= scores[MEASURED]


def first_copies(path: Path) -> np.ndarray:
    """The fingerprints of a store's training crystals, without the copies, which no user has."""
    with Store(path) as store:
        is_first = (store.label("split") == "train") & ~_has(store, "is_copy")
        return np.unique(Descriptors.of_store(store, np.flatnonzero(is_first)).fingerprints())


def _has(store: Store, flag: str) -> np.ndarray:
    return store.label(flag) == 1 if flag in store.kinds else np.zeros(len(store), bool)


def count_sources(path: Path) -> list[dict[str, Any]]:
    """For the card: the crystals of each origin in a store, and its labels that a model gave."""
    with Store(path) as store:
        origins = store.label("origin")
        groups = {str(name): origins == name for name in Counter(origins.tolist())}
        by_model = {
            "elastic labels": _has(store, "elastic_by_model"),
            "HSE gaps": _has(store, HSE_BY_MODEL),
            "measured gaps": _has(store, MEASURED_BY_MODEL),
        }
        is_first = ~_has(store, "is_copy")
        parts = {part: is_first & (store.label("split") == part) for part in ("train", "val")}
    return [
        {"name": name, "model_labelled": name in MODEL_LABELLED or name in by_model}
        | {part: int(np.count_nonzero(chosen & rows)) for part, rows in parts.items()}
        for name, chosen in [*sorted(groups.items()), *by_model.items()]
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = ("all", "functional", "perovskite", "legacy")
    parser.add_argument("data", type=Path, nargs="?", help="without it, only write the cards")
    parser.add_argument("name", choices=names, nargs="?", default="all")
    parser.add_argument("--start", type=Path, help="for `all`, go on from this checkpoint")
    parser.add_argument("--potential", default=Recipe.potential, help="as for `cgcnn relax`")
    parser.add_argument("--work", type=Path, default=Path("runs"), help="for stores and models")
    parser.add_argument("--workers", type=int)
    chosen = parser.parse_args()
    if chosen.data:
        chosen.work.mkdir(parents=True, exist_ok=True)
        recipe = Recipe(
            chosen.data, chosen.work, potential=chosen.potential, workers=chosen.workers
        )
        if chosen.name == "all":
            recipe.make_general(chosen.start)
        else:
            getattr(recipe, f"make_{chosen.name}")()
    CARDS.write_text(cards_markdown(), encoding="utf-8")


if __name__ == "__main__":
    main()
