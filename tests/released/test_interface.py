"""Whatever a program could use of a release is still there, and is called as it was."""

from pathlib import Path

import pytest

from rdmcore.jobs.job_file import JobFile
from tests.released.interface import interface

RELEASES = ("344fb5a", "33c7f5b")
# These defaults became None, which means the same unless the file says otherwise.
NOW_FROM_THE_FILE = {"call read_xyz": {"charge=0": "charge=None"}}


def recorded(name):
    lines = Path(__file__).with_name(name).read_text().splitlines()
    return {line.partition(":")[0]: line.partition(":")[2].split() for line in lines}


def broken_calls(released, today):
    """Yield why a call that the released parameters took could fail, or mean something else."""
    defaults = {word.partition("=")[0].lstrip("*."): word.partition("=")[2] for word in today}
    positional = [word.partition("=")[0] for word in today if word[0] != "*"]
    takes_any = any(word.startswith("**") for word in today)
    for place, word in enumerate(released):
        marked, _, default = word.partition("=")
        name = marked.lstrip("*.")
        if marked.startswith("**"):
            if not takes_any:
                yield f"{word} is gone"
        elif marked[0] != "*" and positional[place : place + 1] != [marked]:
            yield f"{name} has moved"
        elif name not in defaults and not takes_any:
            yield f"{name} is gone"
        elif default and defaults.get(name, default) != default:
            yield f"{name} has another default"
    known = {word.partition("=")[0].lstrip("*.") for word in released}
    for word in today:
        if "=" not in word and not word.startswith(("**", "...")) and word.lstrip("*") not in known:
            yield f"{word} is new and required"


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        ("a b=1 d=0 *c=2", False),
        ("a b=1 c=2", False),
        ("a d=0 b=1 *c=2", True),
        ("a b=3 *c=2", True),
        ("a b=None *c=2", True),
        ("a b *c=2", True),
        ("a b=1", True),
        ("a b=1 *c=2 *d", True),
    ],
)
def test_the_comparison_tells_additions_from_breaks(today, broken):
    assert bool(list(broken_calls(["a", "b=1", "*c=2"], today.split()))) == broken


@pytest.mark.parametrize("release", RELEASES)
def test_names_signatures_attributes_commands_and_flags(release):
    today, breaks = interface(), {}
    for entry, words in recorded(f"interface_{release}.txt").items():
        if entry not in today:
            breaks[entry] = "gone"
        elif entry.startswith("call"):
            released = "\n".join(words)
            for former, present in NOW_FROM_THE_FILE.get(entry, {}).items():
                released = released.replace(former, present)
            breaks[entry] = list(broken_calls(released.split(), today[entry]))
        elif entry.startswith("required"):
            breaks[entry] = set(today[entry]) - set(words)
        else:
            breaks[entry] = set(words) - set(today[entry])
    assert {entry: why for entry, why in breaks.items() if why} == {}


@pytest.mark.parametrize(
    ("table", "keys"),
    [entry for release in RELEASES for entry in recorded(f"job_keys_{release}.txt").items()],
)
def test_job_keys(tmp_path, table, keys):
    def complaint(key):
        name, _, kind = table.partition(" ")
        tables = {
            "field": {"shape": f"'{kind}'"} if name == "field" else {"file": "'a.csv'"},
            "propagation": {"dt": 1, "steps": 1},
            "memory": {"noise": 1},
        }
        tables |= {"model": {"kind": f"'{kind}'"}} if name == "model" else {"molecule": {"file": 1}}
        tables[name][key] = 1
        lines = [
            f"{t}.{k} = {value}" for t, entries in tables.items() for k, value in entries.items()
        ]
        (tmp_path / "job.toml").write_text("\n".join(lines))
        try:
            JobFile(tmp_path / "job.toml")
        except (TypeError, ValueError) as error:
            return str(error)
        return ""

    assert "has no key" in complaint("unheard_of")
    assert [key for key in keys if "has no key" in complaint(key)] == []
