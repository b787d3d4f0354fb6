"""Lists the public interface. `python interface.py > interface_COMMIT.txt` records a release."""

import dataclasses
import inspect
import tempfile
from pathlib import Path

import rdmcore
from rdmcore.cli.arguments import command_parser

DATA = Path(__file__).parents[1] / "storage" / "data"
MODULES = ("", ".linear", ".models", ".plot", ".units")


def _is_ours(value):
    return getattr(value, "__module__", "").startswith("rdmcore")


def _parameters(function):
    """Return a word for each: `name`, `name=default`, and a leading `*` if only a keyword."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        mark = {"KEYWORD_ONLY": "*", "VAR_KEYWORD": "**", "VAR_POSITIONAL": "..."}
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        words.append(mark.get(parameter.kind.name, "") + parameter.name + default.replace(" ", ""))
    return words


def _class(name, kind):
    bases = [base.__name__ for base in kind.__mro__[1:-1]]
    public = {
        *rdmcore.__all__,
        "MemoryError",
        "OSError",
        "RuntimeError",
        "UserWarning",
        "ValueError",
    }
    yield f"bases {name}", [base for base in bases if base in public]
    members = {member for member in dir(kind) if not member.startswith("_")}
    if dataclasses.is_dataclass(kind):
        members |= {field.name for field in dataclasses.fields(kind) if field.name[0] != "_"}
    if not issubclass(kind, BaseException):
        yield f"attributes {name}", sorted(members)
    for member in sorted({*members, "__init__", "__call__"}):
        value = getattr(kind, member, None)
        if inspect.isroutine(value) and _is_ours(value):
            yield f"call {name}.{member}", _parameters(value)


def _library():
    for suffix in MODULES:
        module = getattr(rdmcore, suffix[1:], rdmcore)
        names = getattr(module, "__all__", None) or [n for n in dir(module) if n[0] != "_"]
        yield f"names rdmcore{suffix}", sorted(names)
        for name in sorted(names):
            value, full = getattr(module, name), f"{suffix}.{name}"[1:]
            if inspect.isclass(value) and _is_ours(value):
                yield from _class(full, value)
            elif callable(value) and _is_ours(value):
                yield f"call {full}", _parameters(value)
    for value in _instances():
        names = [name for name in dir(value) if not name.startswith("_")]
        yield f"instance {type(value).__name__}", names


def _instances():
    """Yield the objects that have attributes which their classes do not show."""
    result = rdmcore.load(DATA / "v1_propagation.h5")
    yield from (result.system, result.system.orbitals, result.drive)
    dimer = rdmcore.models.hubbard(2, u=1.0)
    yield from (dimer, dimer.integrals)
    yield rdmcore.Potential([1.0, 0.0], 0.1)
    yield rdmcore.SampledField([0.0, 1.0], [0.0, 0.1])
    for name in ("v2_sweep.h5", "v2_memory_sweep.h5", "v2_memory_curve.h5"):
        yield rdmcore.load(DATA / name)
    with tempfile.TemporaryDirectory() as folder:
        yield rdmcore.training_set(dimer, path=Path(folder, "set.h5"), dt=0.1, steps=2, delay=1)


def _commands():
    (commands,) = (action for action in command_parser()._actions if action.choices)
    for name, parser in commands.choices.items():
        yield (
            f"flags {name}",
            [flag for action in parser._actions for flag in action.option_strings],
        )
        for action in parser._actions:
            if action.choices:
                yield f"choices {name} {action.option_strings[-1]}", list(action.choices)
        yield f"required {name}", [action.dest for action in parser._actions if action.required]


def interface():
    """Return the words of each entry."""
    return dict([*_library(), *_commands()])


if __name__ == "__main__":
    for entry, words in interface().items():
        print(f"{entry}: {' '.join(words)}".rstrip())
