"""The examples in the README and the manual run, and their links lead somewhere."""

import re
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import torch

import torchwot
from experiments import tutorials
from torchwot.solvers._solver import SOLVERS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
RUNNABLE = [p for p in PAGES if re.search("^```python|Save this as", p.read_text("utf-8"), re.M)]


def steady(output):
    """Without what rounding decides: the number of steps, and numbers below 1e-6."""
    return re.sub(r"\d+ steps|[\d.]+e-(0[7-9]|1\d)", "…", " ".join(output.split()))


def assert_rows_are_in_file(file, table):
    names, _, *rows = (re.findall(r"\| (.*?) (?=\|)", line) for line in table.splitlines())
    written = pd.read_csv(file)[names].round(3).to_numpy().tolist()
    for row in rows:
        assert [cell if cell.isalpha() else float(cell) for cell in row] in written


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_examples_run_and_their_claims_hold(as_installed, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, earlier, last = page.read_text(encoding="utf-8"), None, ""
    assert "```python" not in text or re.search(r"^ *assert ", text, re.M), "it checks no result"
    with mock.patch.dict(SOLVERS):  # the contributor's guide registers one
        for step in tutorials.follow(page):
            if step.kind == "text" and earlier and earlier.printed:
                assert steady(step.text) == steady(earlier.printed)
            for result in step.names.values():
                if isinstance(result, torchwot.Solution):
                    assert result.converged.all() and result.value.isfinite().all()
                if isinstance(result, torch.Tensor) and result.is_leaf and result.grad is not None:
                    assert result.grad.isfinite().all() and result.grad.any()
            earlier, last = step, step.printed or last
    assert not re.search("torchwot: error|NOT converged", last)
    for file, table in re.findall(r"<!-- (\S+) -->\n\n((?:\|.*\n)+)", text):
        assert_rows_are_in_file(file, table)
    if page.parent == tutorials.TUTORIALS:
        assert tutorials.pictures(page)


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
