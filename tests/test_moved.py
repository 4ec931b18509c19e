"""Old paths and names lead to what they named."""

import sys
from importlib import import_module

import pytest

from popsize import _moved


def find(path):
    module, _, name = f"popsize.{path}".rpartition(".")
    return getattr(import_module(module), name)


@pytest.mark.parametrize(("old", "new"), _moved.MODULES.items())
def test_an_old_module_is_the_new_one(old, new):
    assert import_module(f"popsize.{old}") is import_module(f"popsize.{new}") is find(old)
    assert find(old).__spec__.name == f"popsize.{new}"


def test_an_old_name_is_the_new_one():
    assert [old for old, new in _moved.NAMES.items() if find(old) is not find(new)] == []


def test_only_the_listed_names_are_forwarded(monkeypatch):
    monkeypatch.setitem(_moved.NAMES, "paths.former", "errors.InputError")
    monkeypatch.setattr("popsize.paths", import_module("popsize.paths"))
    monkeypatch.delitem(sys.modules, "popsize.paths")
    assert find("paths.former") is find("errors.InputError")
    with pytest.raises(AttributeError, match="has no attribute 'other'"):
        find("paths.other")
    with pytest.raises(ModuleNotFoundError):
        import_module("popsize.studies.other")
