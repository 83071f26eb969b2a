"""What each element's sites usually contribute, measured on training crystals."""

from collections.abc import Callable, Iterable

import numpy as np

from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.spec import Spec
from ase_cgcnn.models.usual_sites import UsualSiteFit
from ase_cgcnn.nn.outputs import Outputs

_SAMPLE = 20_000  # crystals; more would not change a colour


def set_usual_sites(
    spec: Spec, run: Callable[[Graphs], Outputs], parts: Iterable[Graphs], crystals: int
) -> None:
    """Fill in `usual_sites`, from an even sample of the `crystals` graphs that come in `parts`."""
    targets = [target for target in spec.targets if target.has_site_values]
    fits = [UsualSiteFit(target.scale) for target in targets]
    columns = spec.slices()
    step = max(crystals // _SAMPLE, 1)
    for part in parts if targets else ():
        graphs = part.take(np.arange(0, len(part), step))
        outputs = run(graphs)
        crystal = np.arange(len(graphs)).repeat(graphs.atom_count)
        weights = graphs.multiplicity / graphs.site_count()[crystal]
        for target, fit in zip(targets, fits, strict=True):
            column = columns[target.name].start
            of_sites = target.mean + target.scale * outputs.sites[:, column]
            of_crystals = target.mean + target.scale * outputs.values[crystal, column]
            fit.add(graphs.numbers, of_sites, of_crystals, weights)
    for target, fit in zip(targets, fits, strict=True):
        target.usual_sites = fit.by_element()
