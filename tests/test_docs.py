"""The examples in the README and the manual run, and their links lead somewhere."""

import re
from pathlib import Path
from unittest import mock

import matplotlib
import pytest
import torch

import torchwot
from torchwot.solvers._solver import SOLVERS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run_and_their_claims_hold(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    assert re.search(r"^ *assert ", "".join(examples(page)), re.M), "the page checks no result"
    with mock.patch.dict(SOLVERS):  # the contributor's guide registers one
        for example in examples(page):
            exec(compile(example, page.name, "exec"), names)
            for result in names.values():
                if isinstance(result, torchwot.Solution):
                    assert result.converged.all() and result.value.isfinite().all()
                if isinstance(result, torch.Tensor) and result.is_leaf and result.grad is not None:
                    assert result.grad.isfinite().all() and result.grad.any()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = (torchwot, torchwot.costs, torchwot.solvers, torchwot.economics, torchwot.sweeps)
    assert [name for module in modules for name in module.__all__ if name not in page] == []
