"""Compare a page's records with the release's."""

import json
import math
from fnmatch import fnmatchcase

from released import examples
from released.moved import MOVED, Moved

RELEASED = json.loads((examples.STORED / "records.json").read_text(encoding="utf-8"))
TOLERANCE = 1e-8
CHAINS = [
    Moved(pattern, "Other hardware or libraries draw another Markov chain.")
    for pattern in ("bayesian-models.md:2:*", "posterior.md:3:*")
]


def check(page, records):
    listed = [moved for moved in MOVED if moved.pattern.startswith(f"{page}:")]
    excused = CHAINS if examples.arithmetic() != RELEASED["arithmetic"] else []
    found = disagreements(RELEASED["pages"][page], records, listed, excused)
    assert not found, "\n".join(["If a correction moved these, list it in tests/released/moved.py:", *found])


def disagreements(released, current, listed, excused=()):
    """One line for each number or text that is gone, or is further from the release's than is allowed."""
    before, now = _flat(released), _flat(current)
    found, idle = [], set(listed)
    for name, old in before.items():
        if name not in now:
            found.append(f"{name} is gone")
        elif not _agree(old, now[name]):
            reasons = [moved for moved in (*listed, *excused) if fnmatchcase(name, moved.pattern)]
            idle -= set(reasons)
            if not any(_is_near(name, before, now[name], moved.within) for moved in reasons):
                found.append(f"{name} was {old!r}, and is {now[name]!r}")
    return found + [f"Nothing has moved under {moved.pattern}" for moved in listed if moved in idle]


def _flat(records):
    flat = {}
    for name, record in records.items():
        parts = {"text": record} if isinstance(record, str) else record
        # A later release may warn of more, and a simulation counts the runs that warned.
        flat |= {f"{name}:{path}": value for path, value in parts.items() if not path.startswith("warned /")}
    return flat


def _agree(old, new):
    if isinstance(old, str):
        return old == new
    return math.isclose(old, new, rel_tol=TOLERANCE, abs_tol=TOLERANCE) or (
        math.isnan(old) and math.isnan(new)
    )


def _is_near(name, before, new, within):
    """A number with a standard error beside it stays `within` so many of those. Any other stays finite."""
    old = before[name]
    if isinstance(old, str):
        return True
    *record, path = name.split(":", 3)
    column, bar, row = path.partition(" / ")
    error = before.get(":".join([*record, f"std_error{bar}{row}"]), math.nan)
    if column in ("estimate", "std_error", "lower", "upper") and math.isfinite(error):
        return abs(new - old) <= within * error
    return math.isfinite(new) or not math.isfinite(old)
