"""Nequix for many crystals. Import this only where the potential is installed."""

import math
from pathlib import Path
from typing import Any

import jax
import jraph
from nequix.calculator import NequixCalculator

_FEWEST_EDGES = 512
_GROWTH = 1.5  # from one size to the next
_EDGES_PER_ATOM = 32  # few crystals have fewer

if not jax.config.values["jax_compilation_cache_dir"]:
    jax.config.update("jax_compilation_cache_dir", str(Path.home() / ".cache" / "nequix" / "jax"))


class PaddedNequix(NequixCalculator):
    """JAX compiles for each size of graph, for up to 20 s, so this pads to a few sizes."""

    def _pad_graph_jax(self, graph: Any, numbers_changed: bool = False) -> Any:
        needed = max(graph.n_edge[0], _EDGES_PER_ATOM * graph.n_node[0], _FEWEST_EDGES)
        steps = math.ceil(math.log(needed / _FEWEST_EDGES, _GROWTH))
        edges = math.ceil(_FEWEST_EDGES * _GROWTH**steps)
        return jraph.pad_with_graphs(graph, edges // _EDGES_PER_ATOM + 1, edges + 1, n_graph=2)
