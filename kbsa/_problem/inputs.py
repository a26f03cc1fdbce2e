"""The inputs of a model: their names, their initial distributions and their groups."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from kbsa._problem.labels import names_in, numbered, refuse_repeats, unlabel
from kbsa._problem.marginal import Marginal
from kbsa._types import Columns
from kbsa.core.target_laws import Group


@dataclass(frozen=True)
class Inputs:
    """Named inputs. `marginals` is empty when the user gave names alone."""

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]

    @classmethod
    def parse(cls, inputs: Any) -> "Inputs":
        """Read a dict or a series of names to distributions, or a list of either."""
        if isinstance(inputs, str) or not isinstance(inputs, Iterable):
            raise TypeError(
                "`inputs` must be a dict of names to distributions or a list of distributions, "
                f"not {inputs!r}."
            )
        names, laws = unlabel(inputs)
        laws = list(laws)
        if names is None and all(isinstance(law, str) for law in laws):
            names, laws = tuple(laws), []
        elif names is None:
            names = numbered("x", len(laws))
        if not names:
            raise ValueError("`inputs` is empty: give at least one input.")
        refuse_repeats(names, "`inputs`")
        return cls(tuple(names), tuple(map(Marginal, names, laws)))

    @property
    def varying(self) -> int:
        """How many of the inputs are not fixed."""
        return max(1, len(self.names) - sum(law.fixed for law in self.marginals))

    def columns(self, names: object, where: str) -> Columns:
        """The positions of `names`, which the user gave in the argument described by `where`."""
        names = names_in(names, where, or_none=True)
        for name in names:
            if name not in self.names:
                raise ValueError(
                    f"There is no input {name!r}, which {where} names. "
                    f"The inputs are {list(self.names)}."
                )
        return tuple(self.names.index(name) for name in names)

    def groups(self, groups: Any, order: Any) -> dict[str, Group]:
        """Each group by its name, from the arguments `groups` and `order` of `analyze`."""
        sequence = self.columns(self.names if order is None else order, "`order`")
        if missing := [name for j, name in enumerate(self.names) if j not in sequence]:
            raise ValueError(f"`order` must name every input once, but it lacks {missing}.")
        if groups is None:
            groups = {name: [name] for name in self.names}
        if not isinstance(groups, Mapping) or not groups:
            raise TypeError(
                f"`groups` must be a dict of group names to lists of input names, not {groups!r}."
            )
        refuse_repeats([str(name) for name in groups], "`groups`")
        parsed = {}
        for name, members in groups.items():
            inside = set(self.columns(members, f"the group {name!r}"))
            if not inside:
                raise ValueError(f"The group {name!r} is empty: give it at least one input.")
            columns = tuple(j for j in sequence if j in inside)
            parsed[str(name)] = Group(columns, tuple(j for j in sequence if j not in inside))
        return parsed
