"""What a reduction has computed so far, in the form in which it is stored and resumed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from rdmcore.base.types import Array, RealArray
from rdmcore.dynamics.matrix_free import Bookmark
from rdmcore.reduction.snapshots import Snapshots
from rdmcore.storage.hdf5 import Tree


@dataclass
class Work:
    """The start, and the present attempt: its full runs, then its basis, then the search in that.

    Attributes:
        start: The initial CI vector.
        fixed: Orthonormal rows that hold it. The first `known` are eigenstates.
        aims: For each drive, the MAE for which the snapshots are taken.
        warnings: The text of those so far, which a resumed call repeats.
        packed_parity: That of the `Packing` in which `snapshots` are held.
        level: How many attempts have failed for another reason than too high an aim.
        is_hopeless: Whether the tolerance has turned out to be beyond reach.
        rdms: Q at the checked steps of each run that has begun. The last may be unfinished.
        bookmark: Where that run stands, or None if it has ended.
        limited: Whether the memory has limited `basis`.
        results: Those of the search, by name.
        pause: Is called whenever this is in a state to be stored.
    """

    start: Array
    fixed: Array
    known: int
    aims: RealArray
    warnings: list[str]
    packed_parity: int = 0
    level: int = 0
    is_first_attempt: bool = True
    is_hopeless: bool = False
    rdms: list[Array] = field(default_factory=list)
    bookmark: Bookmark | None = None
    snapshots: Snapshots | None = None
    basis: Array | None = None
    limited: bool = False
    results: dict[str, Array] = field(default_factory=dict)
    pause: Callable[[], None] = lambda: None

    def begin_attempt(self, aims: RealArray, level: int) -> None:
        """Drop the attempt that has failed."""
        self.aims = aims
        self.level = level
        self.is_first_attempt = False
        self.rdms = []
        self.basis = None
        self.results = {}

    def remembered(self, key: tuple[object, ...], compute: Callable[[], Array]) -> Array:
        """Return a result of this attempt's search, and compute it only the first time."""
        name = " ".join(map(str, key))
        if name not in self.results:
            self.results[name] = compute()
            self.pause()
        return self.results[name]

    def to_tree(self) -> Tree:
        """Return the work as it is stored, without a copy of its large arrays."""
        return vars(self) | {
            "warnings": None,
            "rdms": {str(index): rdm for index, rdm in enumerate(self.rdms)},
            "bookmark": None if self.bookmark is None else self.bookmark.to_tree(),
            "snapshots": None if self.snapshots is None else self.snapshots.to_tree(),
            "pause": None,
        }

    @classmethod
    def from_tree(cls, tree: Tree, warnings: list[str]) -> Self:
        """Return stored work. Its warnings are stored beside it, where they outlast it."""
        tree["rdms"] = [tree["rdms"][str(index)] for index in range(len(tree["rdms"]))]
        if "bookmark" in tree:
            tree["bookmark"] = Bookmark.from_tree(tree["bookmark"])
        if "snapshots" in tree:
            tree["snapshots"] = Snapshots.from_tree(tree["snapshots"])
        return cls(**tree, warnings=warnings)
