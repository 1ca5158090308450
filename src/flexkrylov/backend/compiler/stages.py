"""A stencil as the compilers see it: stages, how far around a tile each is needed, buffers."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...forking import cached_property
from .terms import Term

Offset = tuple[int, ...]


class Recipe(NamedTuple):
    """All that the code of a stencil depends on."""

    function: Callable[..., Any]
    ndim: int
    inputs: int
    numbers: int
    settings: tuple[Hashable, ...]


@dataclass
class Stage:
    """One loop. A leaf of its terms is (value, offset), or (the index of a number, None)."""

    #: The values that it sets. The first values are the inputs, which no stage sets.
    values: list[int]
    terms: list[Term]

    @cached_property
    def reads(self) -> list[tuple[int, Offset]]:
        """The values that it reads, and where."""
        seen: dict[Term, None] = {}
        waiting = list(self.terms)
        while waiting:
            if isinstance(term := waiting.pop(), Term) and term not in seen:
                seen[term] = None
                waiting += term.operands
        leaves = {term.operands for term in seen if term.operation == "leaf"}
        return sorted(leaf for leaf in leaves if leaf[1] is not None)


class Program:
    """A recorded stencil.

    Attributes
    ----------
    stages
        The last one gives the result.
    reach
        For each value, how far before and after a tile it is needed, along each axis.
    buffers
        For each value, its buffer. One that is no longer read serves the next value.
    """

    maximum, minimum, sqrt, where, abs2 = map(
        staticmethod, (Term.maximum, Term.minimum, Term.sqrt, Term.where, Term.abs2)
    )

    def __init__(self, recipe: Recipe) -> None:
        self.stages: list[Stage] = []
        self._origin, self._counter = (0,) * recipe.ndim, itertools.count(recipe.inputs)
        inputs = [Term("leaf", i, self._origin) for i in range(recipe.inputs)]
        numbers = [Term("leaf", i, None) for i in range(recipe.numbers)]
        self.keep(recipe.function(self, inputs, numbers, *recipe.settings))
        self.reach = np.zeros((next(self._counter), 2, recipe.ndim), int)
        for stage in reversed(self.stages):
            self.reach[stage.values] = reach = self.reach[stage.values].max(axis=0)
            for value, offset in stage.reads:
                wanted = reach + np.outer((-1, 1), offset)
                self.reach[value] = np.maximum(self.reach[value], wanted)
        #: How far before and after a tile any value is needed.
        self.halo = self.reach.max(axis=0)
        self.buffers = list(range(recipe.inputs))
        last = {value: n for n, stage in enumerate(self.stages) for value, _ in stage.reads}
        for n, stage in enumerate(self.stages):
            for _ in stage.values:
                taken = {b for value, b in enumerate(self.buffers) if last.get(value, n) >= n}
                self.buffers.append(next(b for b in itertools.count() if b not in taken))

    def keep(self, *terms: Term) -> tuple[Term, ...]:
        """End a stage, whose results later ones may read at any offset."""
        self.stages.append(Stage([next(self._counter) for _ in terms], list(terms)))
        return tuple(Term("leaf", value, self._origin) for value in self.stages[-1].values)

    def at(self, x: Term, *offset: int) -> Term:
        """Return a kept value further along the axes."""
        value, start = x.operands
        return Term(
            "leaf", value, tuple(map(sum, itertools.zip_longest(start, offset, fillvalue=0)))
        )


program_of = functools.cache(Program)
