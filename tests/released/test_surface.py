"""A program that was written against a release still finds all that it uses."""

import inspect
import re
from pathlib import Path

import pytest

from tests.released import surface

pytestmark = pytest.mark.parametrize("release", ["1"])


def recorded(release, kind):
    """Each name, with its parameters if it has any."""
    lines = (Path(__file__).parent / release / f"{kind}.txt").read_text().splitlines()
    found = (re.fullmatch(r"(.*?)(?: \((.*)\))?", line).groups() for line in lines)
    return {name: None if listed is None else listed.split() for name, listed in found}


@pytest.mark.parametrize("kind", ["routes", "commands"])
def test_routes_and_commands_keep_their_parameters(release, kind):
    today = getattr(surface, kind)()
    for name, parameters in recorded(release, kind).items():
        assert {*parameters} <= {*today[name]}, name


def test_settings_stay(release):
    assert recorded(release, "settings").keys() <= {*surface.settings()}


def test_python_names_take_the_calls_that_they_took(release):
    for name, before in recorded(release, "python_names").items():
        today = surface.parameters(surface.resolve(name))
        if before is not None:
            assert _takes_every_call(today, before), f"{name} took {before}, and takes {today}"


def test_attributes_that_were_renamed_are_in_the_table(release):
    """They are set on instances, so it is the classes' source that shows them."""
    for name in recorded(release, "python_attributes"):
        owner, _, attribute = name.rpartition(".")
        classes = [each for each in surface.resolve(owner).__mro__ if each.__module__ != "builtins"]
        source = "".join(map(inspect.getsource, classes))
        assert attribute in dir(classes[0]) or re.search(rf"self\.{attribute}\b", source), name


def _takes_every_call(today, before):
    def positional(parameters):
        return [each.rstrip("=") for each in parameters if each[0] not in ":*"]

    def bare(parameters):
        return {each.strip(":=") for each in parameters}

    required = [each for each in today if each[0] != "*" and each[-1] != "="]
    return (
        positional(today)[: len(positional(before))] == positional(before)
        and bare(before) <= bare(today)
        and bare(required) <= bare(each for each in before if each[-1] != "=")
    )
