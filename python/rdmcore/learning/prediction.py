"""What `LearnedModel.predict` returns."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from rdmcore.base.summary import Summarised, duration
from rdmcore.base.types import ComplexArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.storage import hdf5, kinds


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Prediction(Summarised):
    """A learned model's response to a field. `mae` and `rmse` compare it with a result.

    Attributes:
        times: `(steps // every + 1,)`, in a.u.
        dipole: `(len(times), 3)`, with the recordings' offset. An axis that they lack is NaN.
        rdm: `(len(times), K, K)`, or None if Q was not recorded.
        error_estimate: An estimate of the largest MAE of Q over the run or, without Q, of the
            dipole's largest error.
        dipole_error_estimate: The latter, in either case.
        drive: The field as the steps saw it.
        warnings: The text of each `AccuracyWarning` that it raised.
    """

    times: RealArray
    dipole: RealArray
    rdm: ComplexArray | None = None
    error_estimate: float
    dipole_error_estimate: float
    drive: Drive
    warnings: tuple[str, ...] = ()

    @property
    def field(self) -> RealArray:
        """`(len(times), 3)`, the field during the step that starts at each time, without kicks."""
        rows = self.drive.rows(np.rint(self.times / self.drive.dt).astype(np.int64))
        return np.asarray(self.drive.samples[rows].mean(axis=1)[:, :3])

    def summary(self) -> dict[str, str]:
        drive = self.drive
        rows = {
            "field": drive.description,
            "steps": f"{drive.steps:,} of {drive.dt:g} a.u., to {duration(drive.steps * drive.dt)}",
            "sampling": drive.sampling,
            "estimated error of the dipole": f"{self.dipole_error_estimate:.1e}",
        }
        if self.rdm is not None:
            rows["estimated MAE of Q"] = f"{self.error_estimate:.1e}"
        return rows | {f"warning {number}": text for number, text in enumerate(self.warnings, 1)}

    def save(self, path: str | Path) -> None:
        """Write the prediction to an HDF5 file, which `load` reads.

        Examples:
            >>> import rdmcore
            >>> dimer = rdmcore.models.hubbard(2, u=2.0).solve()
            >>> model = rdmcore.learn(rdmcore.tdci(dimer, rdmcore.Kick(0.5), dt=0.1, steps=100))
            >>> model.predict(rdmcore.Kick(0.5), dt=0.1, steps=300).save("prediction.h5")
            >>> rdmcore.load("prediction.h5").dipole.shape
            (301, 3)
        """
        tree = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        warnings = np.array(self.warnings) if self.warnings else None
        hdf5.save(path, "prediction", tree | {"drive": self.drive.to_tree(), "warnings": warnings})

    @classmethod
    def from_tree(cls, tree: hdf5.Tree) -> Self:
        """Return a stored prediction."""
        fields = {
            each.name: tree[each.name] for each in dataclasses.fields(cls) if each.name in tree
        }
        fields["drive"] = Drive(**tree["drive"])
        fields["warnings"] = tuple(str(text) for text in tree.get("warnings", ()))
        return cls(**fields)


kinds.register_tree("prediction", Prediction.from_tree)
