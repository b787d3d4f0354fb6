"""Approximate functionals, which `rdmcore.propagate_functional` runs."""

from rdmcore.functionals.adiabatically_exact import AdiabaticallyExact
from rdmcore.functionals.fitted import Fitted
from rdmcore.functionals.fitting import fit
from rdmcore.functionals.functional import Functional, NotApplicableError
from rdmcore.functionals.hartree_fock import HartreeFock
from rdmcore.functionals.lda import LDA
from rdmcore.functionals.past import Past
from rdmcore.functionals.user_functions import XC, Correlation

__all__ = [
    "LDA",
    "XC",
    "AdiabaticallyExact",
    "Correlation",
    "Fitted",
    "Functional",
    "HartreeFock",
    "NotApplicableError",
    "Past",
    "fit",
]
