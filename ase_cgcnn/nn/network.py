"""The crystal graph convolutional network in torch. Each of the paper's options is a part of it.

The method is that of Xie and Grossman, Phys. Rev. Lett. 120, 145301 (2018). For the same on one
page, read docs/examples/plain_cgcnn.py first.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.graph.angular import ANGULAR_SIZE, centred
from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.bond_features import BondFeatures
from ase_cgcnn.nn.convolutions import CONVOLUTIONS, Bonds, Convolution
from ase_cgcnn.nn.poolings import Head, SoftmaxPool, mean_and_max
from ase_cgcnn.runtime.compiled import IS_COMPILING

_ERROR_WIDTH = 64  # of the one hidden layer of the head that predicts errors


class Output(NamedTuple):
    """For C crystals with A atoms, in scaled units. Columns pooled by site come first."""

    values: Tensor  # (C, outputs)
    log_errors: Tensor  # (C, outputs) the log of the absolute error to expect
    sites: Tensor  # (A, site outputs), whose mean over a crystal is its value
    error_inputs: Tensor  # (C, features) what `log_errors` were worked out from


class Network(nn.Module):
    """From a `Batch` of graphs to an `Output`, on any torch device.

    Each atom starts as a vector of W features, from its element and the angles around it.
    Convolutions mix in its neighbours. A site head then gives each atom's part of the first
    `site_outputs`, a crystal head the other `crystal_outputs`, and an error head the error to
    expect of each. Checkpoints hold the weights under these attributes' names, so those stay.

    Args:
        settings: The kinds and sizes of its layers.
        element_table: (ELEMENTS, features) the fixed features of each element, by atomic number.
        site_outputs: How many outputs are means over the atoms, as an energy per atom is.
        crystal_outputs: How many come from the pooled features of the whole crystal.
    """

    element_table: Tensor  # (ELEMENTS, features)
    offsets: Tensor  # (ELEMENTS, site outputs), fitted to the labels before training
    volume_slopes: Tensor | None  # (outputs,) times log10 of the input's volume per atom is added

    def __init__(
        self, settings: Architecture, element_table: Tensor, site_outputs: int, crystal_outputs: int
    ) -> None:
        super().__init__()
        self.settings = settings
        self.use_kernel = IS_COMPILING  # on a CPU; without it, convolutions run as on a GPU
        width = settings.width
        self.register_buffer("element_table", element_table)
        self.register_buffer("offsets", torch.zeros(ELEMENTS, site_outputs))
        self.register_buffer("volume_slopes", None)
        self.bond_features = BondFeatures(settings)

        # Only the simple convolution can change the width itself.
        is_simple = settings.convolution == "simple"
        first_width = element_table.shape[1] if is_simple else width
        self.widen = None if is_simple else nn.Linear(element_table.shape[1], width)
        self.embedding = None
        if settings.embedding:
            self.embedding = nn.Parameter(torch.zeros(ELEMENTS, first_width))
        self.shape_in = nn.Linear(ANGULAR_SIZE, width) if settings.angles else None
        self.shape_out = nn.Linear(width, first_width) if settings.angles else None
        widths = [first_width] + [width] * settings.layers
        self.convolutions = nn.ModuleList(
            CONVOLUTIONS[settings.convolution](settings, inputs, self.bond_features.size)
            for inputs in widths[:-1]
        )

        self.site_head = self.crystal_head = self.softmax_pool = None
        if site_outputs:
            self.site_head = Head(settings, width, settings.site_layers, site_outputs)
        if crystal_outputs:
            pooled = 2 * width if settings.pooling == "auto" else width
            self.crystal_head = Head(settings, pooled, settings.crystal_layers, crystal_outputs)
            if settings.pooling == "softmax":
                self.softmax_pool = SoftmaxPool(widths, width)
        if settings.init_scale is not None:
            for name, parameter in self.named_parameters():
                if parameter.ndim == 2 and name != "embedding":
                    nn.init.normal_(parameter, std=settings.init_scale)

        outputs = site_outputs + crystal_outputs
        head_features = sum(head.size for head in (self.site_head, self.crystal_head) if head)
        self.error_in = nn.Linear(outputs + head_features, _ERROR_WIDTH)
        self.error_out = nn.Linear(_ERROR_WIDTH, outputs)

    def constants(self) -> list[Tensor]:
        """What depends on the weights alone: each element's features, then each layer's table."""
        elements = self.widen(self.element_table) if self.widen else self.element_table
        if self.embedding is not None:
            elements = elements + self.embedding
        layers = cast(Sequence[Convolution], self.convolutions)
        return [elements, *(layer.table(self.bond_features) for layer in layers)]

    def forward(
        self, batch: Batch, constants: Sequence[Tensor] | None = None, bfloat16: bool = False
    ) -> Output:
        """Predict for each crystal of a batch.

        Args:
            batch: The graphs, on this network's device.
            constants: The result of `constants`, to save working it out while weights stay fixed.
            bfloat16: Whether the hidden matrix products use that type.
        """
        constants = constants or self.constants()
        if not bfloat16:
            return self._run(batch, constants)
        with torch.autocast(batch.fraction.device.type, torch.bfloat16):
            return self._run(batch, constants)

    def _run(self, batch: Batch, constants: Sequence[Tensor]) -> Output:
        elements, *tables = constants
        atoms = functional.embedding(batch.numbers, elements)  # (A, W)
        if self.shape_in and self.shape_out:
            atoms = atoms + self.shape_out(functional.silu(self.shape_in(centred(batch.angular))))
        place = self.bond_features.place(batch)
        bonds = Bonds(batch, place, self.use_kernel and place.device.type == "cpu")
        earlier_layers = []
        for convolution, table in zip(self.convolutions, tables, strict=True):
            if self.softmax_pool:
                earlier_layers.append(atoms)
            atoms = convolution(atoms, bonds, table)

        of_heads = []
        features = []
        sites = atoms[:, :0]
        if self.site_head:
            sites, hidden = self.site_head(atoms)
            sites = sites + functional.embedding(batch.numbers, self.offsets)
            of_heads.append(batch.mean_atoms(sites))
            features.append(batch.mean_atoms(hidden.detach()))
        if self.crystal_head:
            of_crystals, hidden = self.crystal_head(self._pool(atoms, earlier_layers, batch))
            of_heads.append(of_crystals)
            features.append(hidden.detach().float())
        values = torch.cat(of_heads, dim=1)

        # Detached, so that learning the error costs the values nothing.
        error_inputs = torch.asinh(torch.cat([values.detach(), *features], dim=1))
        log_errors = self.error_out(functional.silu(self.error_in(error_inputs))).float()
        if self.volume_slopes is not None:
            values = values + batch.volume.log10()[:, None] * self.volume_slopes
        return Output(values, log_errors, sites, error_inputs)

    def _pool(self, atoms: Tensor, earlier_layers: list[Tensor], batch: Batch) -> Tensor:
        """From the (A, W) features of atoms to one vector for each crystal."""
        if self.softmax_pool:
            return self.softmax_pool([*earlier_layers, atoms], batch)
        if self.settings.pooling == "auto":
            return mean_and_max(atoms, batch)
        mean = batch.mean_atoms(atoms)
        return functional.softplus(mean) if self.settings.convolution == "original" else mean
