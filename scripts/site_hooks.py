"""What MkDocs needs to make a site of pages that are written to be read in the repository."""

import html
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
TOP_PAGES = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}
MODULES = ("costs", "solvers", "economics", "sweeps")
RESULTS = ("Solution", "Sweep", "StoredSolution", "Estimate")  # users never construct these
OPTIONS = {
    **dict.fromkeys(RESULTS, "\n    options: {merge_init_into_class: false}"),
    "Status": "\n    options: {show_if_no_docstring: true}",
}

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_CODE = re.compile(r"<code>.*?</code>", re.S)
_OPTION = re.compile(r"(?<=[\s>])--[a-z][a-z-]*")  # a browser would break a line at its dashes
_LINK_OUTSIDE = re.compile(r"\]\(\.\./((?:experiments|scripts|tests|torchwot)/[^)#]+)\)")


def on_files(files, config):
    """Add the top pages, the reference, and the source files that pages link to."""
    pages = {
        name: (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        for name, source in TOP_PAGES.items()
    }
    package = griffe.load("torchwot", search_paths=[ROOT])
    for module in (package, *(package[name] for name in MODULES)):
        names = [name for name in module.exports if name not in MODULES]
        names.sort(key=lambda name: (module[name].is_class, name.endswith(("Warning", "Error"))))
        entries = [f"::: {module.path}.{name}{OPTIONS.get(name, '')}" for name in names]
        parts = [f"# {module.path}", module.docstring.value, *entries]
        pages[f"reference/{module.name}.md"] = "\n\n".join(parts)
    for page in files.documentation_pages():
        for path in _LINK_OUTSIDE.findall(page.content_string):
            pages[f"source/{path}.txt"] = (ROOT / path).read_text(encoding="utf-8")
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **context):
    for name, source in TOP_PAGES.items():
        markdown = re.sub(rf"\]\((\.\./)?{source}", f"]({name}", markdown)
    return _LINK_OUTSIDE.sub(r"](source/\1.txt)", markdown)


def on_page_content(content, page, **context):
    """Typeset formulas as MathML, which a browser shows with no script and no network."""

    def typeset(formula):
        latex = html.unescape(formula[2])
        mathml = convert(latex, display="block" if formula[1] == "div" else "inline")
        if "\\" in mathml:  # an unknown command is passed through as text
            raise PluginError(f"{page.file.src_uri}: cannot typeset {latex.strip()}")
        return mathml.replace("<mo>&#x02016;", '<mo stretchy="false">&#x02016;')

    def keep_options_whole(code):
        return _OPTION.sub(r'<span class="option">\g<0></span>', code[0])

    return _CODE.sub(keep_options_whole, _FORMULA.sub(typeset, content))


def on_post_build(config):
    """Write the search index as a script too, which docs/search/main.js can load from a folder."""
    index = Path(config.site_dir, "search", "search_index.json")
    script = f"var searchIndex = {index.read_text(encoding='utf-8')};\n"
    index.with_suffix(".js").write_text(script, encoding="utf-8")
