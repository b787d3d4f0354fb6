"""From the argument `method` to the schemes that it allows."""

from typing import Any

from rdmcore.schemes.linear import ConstrainedScheme, RawScheme
from rdmcore.schemes.pure import PureScheme
from rdmcore.schemes.scheme import Scheme

# The first of each entry holds for every start. The others are taken only where they are cheaper.
METHODS: dict[str, tuple[type[Scheme[Any]], ...]] = {
    "constrained": (ConstrainedScheme,),
    "raw": (RawScheme,),
    "pure": (PureScheme,),
    "auto": (ConstrainedScheme, PureScheme),
}
