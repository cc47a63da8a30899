"""The code in the README, the docs and the docstrings runs, and the links lead somewhere."""

import doctest
import functools
import importlib
import inspect
import re
import typing

import pytest
import torch
from cases import ROOT

import torchrls.lightning

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.filterwarnings("ignore::UserWarning:lightning.*")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_pages_code_runs_and_its_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {"__name__": __name__})
    assert len(list(tmp_path.glob("tutorial_*.png"))) == (page.parent.name == "tutorials")
    prose = re.sub(r"```.*?```", "", text, flags=re.S)
    assert [link for link in re.findall(r"\]\(([^)#:]+)[#)]", prose) if not (page.parent / link).exists()] == []


MODULES = (torchrls, torchrls.functional, torchrls.sysid, torchrls.lightning)
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}
REFERENCE = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
SOURCES = sorted({each.__module__ for each in PUBLIC.values() if ">>>" in (each.__doc__ or "") and callable(each)})


@pytest.mark.parametrize("name", [*SOURCES, "torchrls.functional"])
def test_docstring_examples(name):
    result = doctest.testmod(importlib.import_module(name))
    assert result.attempted and not result.failed


def test_the_overview_and_the_reference_list_every_public_name():
    overview = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [path for path in PUBLIC if f"`{path.rpartition('.')[2]}`" not in overview] == []
    assert [path for path, each in PUBLIC.items() if callable(each) and f"::: {path}\n" not in REFERENCE] == []


def test_the_reference_explains_and_types_every_argument():
    calls = []
    for path, members in re.findall(r"::: (\S+)\n(?:.*options:\n.*\n.*members: \[(.*)\])?", REFERENCE):
        owner = functools.reduce(getattr, path.split(".")[1:], torchrls)
        calls += [owner, *(getattr(owner, name) for name in members.split(", ") if name)]
    calls = [each for each in calls if callable(each) and each not in (torchrls.RLSWarning, torchrls.functional.State)]
    assert len(calls) > 70
    for call in calls:
        for name, argument in inspect.signature(call).parameters.items():
            if name not in ("self", "axes"):  # matplotlib is optional, so its class cannot be named.
                assert re.search(rf"^ +\**{name}: ", call.__doc__, re.M), (call, name)
                assert argument.annotation not in (typing.Any, "Any", argument.empty), (call, name)
