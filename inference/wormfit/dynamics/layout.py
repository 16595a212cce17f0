"""The layout of a model's state in arrays, and the conversions between its forms.

A compartment has one entry in the state or, if it is a chain of stages (the linear chain trick), one for each link.
JAX code holds the state in blocks, each of which is a run of consecutive entries. A stratified compartment is one
block, and so is each population of a large model that is written out. Any other compartment is a block of its own.

| Holds | As a dict of blocks | As one flat vector |
| --- | --- | --- |
| Every entry | `State`, from `unpack` | `Packed`, from `pack` |
| Each compartment's total | `Amounts`, from `split` | from `vector` |

`Network` adds the flows to this layout.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import groupby
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wormfit.dynamics.arrays import AnyArray, Tree, Values
from wormfit.dynamics.lowered.program import Layout
from wormfit.dynamics.lowered.steps import concatenate_columns

State: TypeAlias = dict[str, Array]  # by block, with an entry for each link of a chain
Amounts: TypeAlias = dict[str, Array]  # by block, with an entry for each compartment
Packed: TypeAlias = Float[Array, "*times entry"]  # the flat state
Block = TypeVar("Block", Array, np.ndarray)


class StateLayout:
    """Where each compartment lies in the state. A subclass supplies the three attributes."""

    compartments: tuple[str, ...]
    links: Mapping[str, int]  # the number of stages in each chain that has more than one
    block_of: Mapping[str, str]  # a name for its block, for each compartment that shares one

    @cached_property
    def index(self) -> dict[str, int]:
        """Each compartment's position among the compartments."""
        return {name: index for index, name in enumerate(self.compartments)}

    @cached_property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        """The compartments in each block. A block of one compartment goes by that compartment's name."""
        runs = (tuple(run) for _, run in groupby(self.compartments, lambda name: self.block_of.get(name, name)))
        return {run[0] if len(run) == 1 else f"#from {run[0]}": run for run in runs}

    @cached_property
    def entries_of(self) -> dict[str, tuple[str, ...]]:
        """The names of each compartment's entries: its own name, or one for each link."""
        chains = {name: tuple(f"{name}#{link}" for link in range(count)) for name, count in self.links.items()}
        return {name: chains.get(name, (name,)) for name in self.compartments}

    @cached_property
    def block_entries(self) -> dict[str, tuple[str, ...]]:
        """The names of the entries in each block."""
        return {
            key: tuple(entry for name in names for entry in self.entries_of[name]) for key, names in self.blocks.items()
        }

    @cached_property
    def owner(self) -> Int[np.ndarray, " entry"]:
        """For each entry of the flat state, the index of its compartment."""
        return np.repeat(np.arange(len(self.compartments)), [self.links.get(name, 1) for name in self.compartments])

    @cached_property
    def first(self) -> Int[np.ndarray, " compartment"]:
        """For each compartment, the index of its first entry."""
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    @property
    def size(self) -> int:
        """The number of entries in the flat state."""
        return len(self.owner)

    def pack(self, state: State, xp: ModuleType = jnp) -> Packed:
        """Join a state's blocks into one vector."""
        return _flatten(self.block_entries, state, xp)

    def unpack(self, vector: AnyArray) -> State:
        """Cut a packed state into its blocks."""
        return _cut(self.block_entries, vector)

    def vector(self, amounts: Values, xp: ModuleType = jnp) -> Float[Array, "*times compartment"]:
        """Join the blocks of amounts into one vector."""
        return _flatten(self.blocks, amounts, xp)

    def split(self, vector: AnyArray) -> Amounts:
        """Cut a vector of amounts into its blocks."""
        return _cut(self.blocks, vector)

    def named(self, amounts: Mapping[str, Block]) -> dict[str, Block]:
        """Return amounts by compartment, from amounts by block."""
        by_name: dict[str, Block] = {}
        for key, names in self.blocks.items():
            block = amounts[key]
            by_name |= {key: block} if len(names) == 1 else {name: block[..., at] for at, name in enumerate(names)}
        return by_name


def _flatten(layout: Layout, blocks: Values, xp: ModuleType) -> Tree:
    pieces = [xp.asarray(blocks[key]) for key in layout]
    columns = [
        piece if len(names) > 1 else piece[..., None] for piece, names in zip(pieces, layout.values(), strict=True)
    ]
    return concatenate_columns(columns, xp)


def _cut(layout: Layout, vector: AnyArray) -> Tree:
    blocks, start = {}, 0
    for key, names in layout.items():
        blocks[key] = vector[..., start : start + len(names)] if len(names) > 1 else vector[..., start]
        start += len(names)
    return blocks
