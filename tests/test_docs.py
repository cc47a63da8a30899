"""The code in the README, the docs and the docstrings runs, and the links lead somewhere."""

import doctest
import importlib
import re

import pytest
import torch
from cases import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore::UserWarning:lightning.*")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {"__name__": __name__})
    prose = re.sub(r"```.*?```", "", text, flags=re.S)
    assert [link for link in re.findall(r"\]\(([^)#:]+)[#)]", prose) if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "name",
    [
        "estimator",
        "ensemble",
        "forecasting",
        "functional",
        "head",
        "merging",
        "sysid.lags",
        "sysid.arx",
        "sysid.noise_models",
        "breaks",
    ],
)
def test_docstring_examples(name):
    result = doctest.testmod(importlib.import_module(f"torchrls.{name}"))
    assert result.attempted and not result.failed


def test_the_reference_lists_every_public_name():
    import torchrls.lightning

    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = (torchrls, torchrls.functional, torchrls.sysid, torchrls.lightning)
    assert [name for module in modules for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)] == []
