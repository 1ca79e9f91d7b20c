"""Every released name, argument and option still works as it did. More may be added, if they are optional."""

import json
from inspect import Parameter

import pytest
from released import examples, surface
from released.moved import NEW_DEFAULTS

RELEASED = json.loads((examples.STORED / "surface.json").read_text(encoding="utf-8"))
COMMANDS = ("derive", "estimate", "demo")


@pytest.fixture(scope="module")
def owners():
    return surface.owners()


def parsed(written):
    """Each parameter's position, or None if it has only a keyword, and its default."""
    found = {}
    for position, text in enumerate(written):
        name, has_default, default = text.removeprefix("* ").partition("=")
        found[name] = (
            None if text.startswith("*") else position,
            default if has_default else Parameter.empty,
        )
    return found


def broken_calls(released, current):
    """The parameters by which a call that was right would now fail, or mean something else."""
    before, now = parsed(released), parsed(current)
    broken = [
        name for name in now if name not in before and now[name][1] is Parameter.empty and name[0] != "*"
    ]
    for name, (position, default) in before.items():
        is_in_place = name in now and position in (None, now[name][0])
        if not is_in_place or default not in (Parameter.empty, now[name][1]):
            broken.append(name)
    return broken


@pytest.mark.parametrize("title", RELEASED["names"])
def test_released_names_keep_their_signatures(title, owners):
    for path, released in RELEASED["names"][title].items():
        current = surface.described(owners[title], path)
        if "parameters" in released:
            broken = broken_calls(released["parameters"], current["parameters"])
            assert [name for name in broken if (path, name) not in NEW_DEFAULTS] == [], path
        else:
            assert "parameters" not in current, f"{path} was read without a call"
        assert set(released.get("bases", ())) <= set(current.get("bases", ())), path
        # A user's own model or law defines only what the release asked of it.
        assert set(current.get("demands", ())) <= set(released.get("demands", ())), path


@pytest.mark.parametrize("module", [name for name in surface.MODULES if not name.endswith("protocol")])
def test_released_names_are_still_exported(module, owners):
    assert set(RELEASED["names"][module]) <= set(owners[module].__all__)


def test_the_command_keeps_its_options():
    current = surface.options()
    for name, released in RELEASED["options"].items():
        assert name in current
        if released["required"]:
            released = released | {key: current[name][key] for key in ("required", "default")}
        if ("option", name) in NEW_DEFAULTS:
            released = released | {"default": "None"}
        assert current[name] == released, name
    added = [name for name in current if name not in RELEASED["options"]]
    assert [name for name in added if current[name]["required"] and name.split()[0] in COMMANDS] == []


@pytest.mark.parametrize(
    ("current", "broken"),
    [
        (["a", "b=1", "d=0", "* c=2", "* e=3", "**more"], []),
        (["a=0", "b=1", "c=2"], []),
        (["a", "* c=2"], ["b"]),
        (["a", "d=0", "b=1", "* c=2"], ["b"]),
        (["a", "* b=1", "* c=2"], ["b"]),
        (["a", "b=1", "* c=3"], ["c"]),
        (["a", "b=1", "* c=2", "* d"], ["d"]),
        (["z", "b=1", "* c=2"], ["z", "a"]),
    ],
)
def test_only_optional_arguments_may_be_added(current, broken):
    assert broken_calls(["a", "b=1", "* c=2"], current) == broken
