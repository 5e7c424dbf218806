"""The manual works in a browser that opens it from a folder."""

import json
import runpy
import shutil
import subprocess
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parent.parent
PAGE = """<!DOCTYPE html><meta charset="utf-8"><link rel="stylesheet" href="site.css">
<div class="rst-content" style="width: 300px">%s</div>
<input id="mkdocs-search-query"><div id="mkdocs-search-results"></div>
<script>var base_url = ".";</script><script src="search/main.js"></script>
<script>onload = async () => {
  const fonts = await document.fonts.load('1em "Latin Modern Math"');
  const parts = [...document.querySelector("msub").children];
  const [base, index] = parts.map(part => part.getBoundingClientRect().bottom);
  const code = document.querySelector("pre");
  document.title = [fonts.length > 0, index > base + 1, code.scrollWidth <= code.clientWidth];
}</script><title></title>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="it needs Chromium")
def test_search_finds_an_option_subscripts_drop_and_long_commands_wrap(tmp_path):
    hooks = runpy.run_path(str(ROOT / "scripts" / "site_hooks.py"))
    for folder in ("search", "fonts"):
        shutil.copytree(ROOT / "docs" / folder, tmp_path / folder)
    shutil.copy(ROOT / "docs" / "site.css", tmp_path)
    shutil.copy(files("mkdocs.contrib.search") / "templates/search/lunr.js", tmp_path / "search")
    sections = [
        {"location": "a.html#counts", "title": "People", "text": "Pass --head-counts here"},
        {"location": "a.html#other", "title": "Other", "text": "Nothing of the kind"},
    ]
    (tmp_path / "search" / "search_index.json").write_text(json.dumps({"docs": sections}))
    hooks["on_post_build"](SimpleNamespace(site_dir=tmp_path))
    command = f'<div class="highlight"><pre><code>solve{" --head-counts" * 9}</code></pre></div>'
    content = hooks["on_page_content"](rf'<span class="arithmatex">\(z_1\)</span>{command}', None)
    (tmp_path / "page.html").write_text(PAGE % content, encoding="utf-8")

    flags = "--headless --no-sandbox --disable-background-networking --disable-component-update"
    browser = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    address = (tmp_path / "page.html").as_uri() + "?q=--head-counts"
    shown = subprocess.run(
        [*browser, "--virtual-time-budget=5000", "--dump-dom", address], capture_output=True
    ).stdout.decode()
    assert "a.html#counts" in shown and "a.html#other" not in shown
    assert "<title>true,true,true</title>" in shown
