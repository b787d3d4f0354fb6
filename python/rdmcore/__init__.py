"""Propagate one-electron reduced density matrices from their own past."""

from rdmcore import functionals, linear, models, plot, units
from rdmcore.analysis.correlation import (
    Energy,
    EquationOfMotion,
    cumulant,
    energy,
    equation_of_motion,
    two_rdm,
)
from rdmcore.analysis.error_measures import mae, rmse
from rdmcore.analysis.kohn_sham import KohnSham, kohn_sham
from rdmcore.analysis.molecular_density import atomic_charges, write_cube
from rdmcore.analysis.observables import (
    ao_density,
    density,
    dipole,
    entropy,
    expectation,
    natural_occupations,
    natural_orbitals,
    populations,
    site_rdm,
    survival,
)
from rdmcore.analysis.orientations import averaged_spectrum
from rdmcore.analysis.spectra import Spectrum, absorption_spectrum, harmonic_spectrum
from rdmcore.backends.backend import BackendUnavailableError
from rdmcore.backends.config import show_config
from rdmcore.backends.devices import use_device
from rdmcore.base.errors import AccuracyWarning, FileFormatError
from rdmcore.base.resources import TooLargeError
from rdmcore.base.versions import installed_version as _installed_version
from rdmcore.chemistry.molecule import read_xyz
from rdmcore.ci.b_tensor import b_tensor
from rdmcore.fields.field import Field, FieldSum
from rdmcore.fields.potential import Absorber, Potential
from rdmcore.fields.pulses import ConstantField, GaussianPulse, Kick, Sin2Pulse, SinePulse
from rdmcore.fields.sampled import SampledField
from rdmcore.fields.table_file import read_field
from rdmcore.figures.export import export
from rdmcore.functionals.self_consistent import propagate_functional
from rdmcore.learning.learned_model import LearnedModel
from rdmcore.learning.learner import learn
from rdmcore.learning.prediction import Prediction
from rdmcore.learning.probes import probe_fields
from rdmcore.learning.recording import Recording
from rdmcore.memory.choice import MemoryChoice, choose_memory
from rdmcore.memory.kernels import kernel_dataset, memory_kernel, rank_profile, schur_criterion
from rdmcore.memory.measure.curve import MemoryCurve, memory_curve
from rdmcore.memory.measure.forecast_kernel import ForecastKernel
from rdmcore.runs.continuous import propagate_continuous
from rdmcore.runs.history import history_from_ao
from rdmcore.runs.plan import Cost, predict_cost
from rdmcore.runs.propagate import propagate
from rdmcore.runs.results import FunctionalRun, Propagation, Trajectory
from rdmcore.runs.streaming import propagate_to, resume
from rdmcore.runs.tdci import tdci
from rdmcore.storage.kinds import load
from rdmcore.studies.cases import Case
from rdmcore.studies.scoreboard import Scoreboard
from rdmcore.studies.scoring import score
from rdmcore.studies.sweep import sweep
from rdmcore.studies.sweep_result import MemorySweep, Sweep
from rdmcore.studies.tdci_sweep import TdciSweep
from rdmcore.studies.training import training_set
from rdmcore.studies.training_file import TrainingSet
from rdmcore.systems.from_file import load_hamiltonian, load_system
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.ionization import ionize
from rdmcore.systems.observable_sets import observable_set
from rdmcore.systems.reduction_record import Reduction
from rdmcore.systems.system import System
from rdmcore.window.delay_equation import ContinuousSolution
from rdmcore.window.kernel import KernelDataset, MemoryKernel
from rdmcore.window.rank import RankProfile, SchurCriterion

__version__ = _installed_version("rdmcore")

__all__ = [
    "Absorber",
    "AccuracyWarning",
    "BackendUnavailableError",
    "Case",
    "ConstantField",
    "ContinuousSolution",
    "Cost",
    "Energy",
    "EquationOfMotion",
    "Field",
    "FieldSum",
    "FileFormatError",
    "ForecastKernel",
    "FunctionalRun",
    "GaussianPulse",
    "Hamiltonian",
    "KernelDataset",
    "Kick",
    "KohnSham",
    "LearnedModel",
    "MemoryChoice",
    "MemoryCurve",
    "MemoryKernel",
    "MemorySweep",
    "Potential",
    "Prediction",
    "Propagation",
    "RankProfile",
    "Recording",
    "Reduction",
    "SampledField",
    "SchurCriterion",
    "Scoreboard",
    "Sin2Pulse",
    "SinePulse",
    "Spectrum",
    "Sweep",
    "System",
    "TdciSweep",
    "TooLargeError",
    "TrainingSet",
    "Trajectory",
    "absorption_spectrum",
    "ao_density",
    "atomic_charges",
    "averaged_spectrum",
    "b_tensor",
    "choose_memory",
    "cumulant",
    "density",
    "dipole",
    "energy",
    "entropy",
    "equation_of_motion",
    "expectation",
    "export",
    "functionals",
    "harmonic_spectrum",
    "history_from_ao",
    "ionize",
    "kernel_dataset",
    "kohn_sham",
    "learn",
    "linear",
    "load",
    "load_hamiltonian",
    "load_system",
    "mae",
    "memory_curve",
    "memory_kernel",
    "models",
    "natural_occupations",
    "natural_orbitals",
    "observable_set",
    "plot",
    "populations",
    "predict_cost",
    "probe_fields",
    "propagate",
    "propagate_continuous",
    "propagate_functional",
    "propagate_to",
    "rank_profile",
    "read_field",
    "read_xyz",
    "resume",
    "rmse",
    "schur_criterion",
    "score",
    "show_config",
    "site_rdm",
    "survival",
    "sweep",
    "tdci",
    "training_set",
    "two_rdm",
    "units",
    "use_device",
    "write_cube",
]
