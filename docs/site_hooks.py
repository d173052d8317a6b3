"""MkDocs hooks that make a site of the pages as they are written for the repository.

The README is the home page. A link to another file of the repository leads to a listing of it,
and each row of api.md to a module's reference.
"""

import logging
import posixpath
import re
import shutil
from itertools import takewhile
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

from harq_gym.core.keywords import plain
from harq_gym.envs.feedback import keywords

ROOT = Path(__file__).resolve().parents[1]
API_PAGE = "docs/api.md"
ASSETS = (".png", ".svg", ".gif", ".jpg", ".css")
# Code is matched too, so that what looks like a link inside it is left alone.
LINK = re.compile(r'(?ms:^```.*?^```$)|`[^`\n]*`|(\]\(|src=")(?![a-z]+:|#)([^)"#\s]+)')
MODULE_ROW = re.compile(r"^\| \[`([\w.]+)`\]\((.+?)\) \|.*\|(.*)\|$", re.MULTILINE)
EXAMPLE = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)

log = logging.getLogger("mkdocs.hooks")


class Docstrings(griffe.Extension):
    """Two conventions that mkdocstrings does not know."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Show doctests as code, which Markdown would take for quotations."""
        if obj.docstring:
            obj.docstring.value = EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        """Take the ``#:`` comment above an attribute as its docstring."""
        above = map(str.strip, reversed(attr.module.lines[: attr.lineno - 1]))
        if comment := [line[2:] for line in takewhile(lambda line: line[:2] == "#:", above)]:
            attr.docstring = griffe.Docstring("".join(reversed(comment)), parent=attr)


class Declarations(griffe.Extension):
    """Show a declared keyword by its type and its meaning."""

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        """Take the declaration out of ``Annotated[type, Keyword(...)]``."""
        if attr.module.path == keywords.__name__ and attr.name in keywords.KEYWORDS:
            attr.annotation = attr.annotation.slice.elements[0]
            meaning = plain(keywords.KEYWORDS[attr.name].meaning)
            attr.docstring = griffe.Docstring(meaning, parent=attr)


def _read(page: str) -> str:
    return (ROOT / page).read_text("utf-8")


def _resolve(page: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def _targets(page: str) -> list[str]:
    return [_resolve(page, link) for _, link in LINK.findall(_read(page)) if link]


def _pages() -> list[str]:
    return sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))


def _modules() -> dict[str, tuple[str, list[str]]]:
    """For each source file in api.md, its module and the names listed beside it."""
    return {
        _resolve(API_PAGE, link): (module, re.findall(r"`(\w+)`", names))
        for module, link, names in MODULE_ROW.findall(_read(API_PAGE))
    }


def _listing(target: str) -> str:
    path = ROOT / target
    if path.is_dir():
        text = "\n".join(sorted(item.name for item in path.iterdir() if item.name[0] not in "._"))
    else:
        text = path.read_text("utf-8")
    language = path.suffix[1:] or "text"
    return f"# `{target}`\n\n`````{language}\n{text}\n`````\n"


@event_priority(100)  # before mkdocstrings looks for the package
def on_config(config: MkDocsConfig) -> None:
    # The four folders are one package only once they are installed.
    package = ROOT / "build" / "api" / "harq_gym"
    shutil.rmtree(package, ignore_errors=True)
    shutil.copytree(ROOT / "harq_gym", package)
    for layer in "baselines", "agents", "benchmark":
        shutil.copytree(ROOT / layer, package / layer)
    reference = [{module: f"api/{module}.md"} for module, _ in _modules().values()]
    config.nav = [*(config.nav or ()), {"API": [{"Modules": API_PAGE}, *reference]}]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    site = [file for file in files if file.src_dir != config.docs_dir]  # the theme's
    pages, modules = ["README.md", *_pages()], _modules()
    linked = [target for page in pages for target in _targets(page)]
    for target in sorted({*pages, *linked, "docs/site.css"}):
        if not (ROOT / target).exists():
            log.warning(f"a page links to {target}, which does not exist")
        elif target in pages or target.endswith(ASSETS):
            site.append(File(target, str(ROOT), config.site_dir, config.use_directory_urls))
        else:
            listing = File.generated(config, _source_page(target), content=_listing(target))
            listing.inclusion = InclusionLevel.NOT_IN_NAV
            site.append(listing)
    for module, names in modules.values():
        members = f"    options:\n      members: {names}\n" if names else ""
        site.append(File.generated(config, f"api/{module}.md", content=f"::: {module}\n{members}"))
    return Files(site)


def _source_page(target: str) -> str:
    return f"source/{target.lstrip('.')}.md"


def on_page_markdown(markdown: str, page: Page, files: Files, **_: Any) -> str:
    here = page.file.src_uri
    if page.file.generated_by:
        return markdown
    modules = _modules() if here == API_PAGE else {}

    def relink(match: re.Match[str]) -> str:
        target = match[2] and _resolve(here, match[2])
        if not target or target in files.src_uris:
            return match[0]
        there = f"api/{modules[target][0]}.md" if target in modules else _source_page(target)
        return match[1] + posixpath.relpath(there, posixpath.dirname(here) or ".")

    return LINK.sub(relink, markdown)


def on_page_content(html: str, page: Page, **_: Any) -> None:
    """mkdocstrings leaves out, in silence, a name that is absent or has no docstring."""
    for module, names in _modules().values():
        for name in names if page.file.src_uri == f"api/{module}.md" else []:
            if f'id="{module}.{name}"' not in html:
                log.warning(f"{API_PAGE} lists {name}, which {module} lacks or does not document")
