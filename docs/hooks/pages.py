"""MkDocs hooks that make a site of pages which are written to be read in the repository.

The README becomes the home page. Each source file or folder that a page links to gets a page under
source/, and the link is led there. A link to nothing is left as it is, for MkDocs to report.
"""

import logging
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File
from pymdownx.slugs import slugify

ROOT = Path(__file__).resolve().parents[2]
# Code is matched first, so that what looks like a link inside it is passed over.
LINK = re.compile(r"^```.*?^```|`[^`\n]*`|\]\((?!\w+:)(?P<target>[^)#\s]+)", re.M | re.S)
FETCHED = re.compile(r"<(?!a\b)\w+\b[^>]*\b(?:src|href)=[\"']?((?:\w+:)?//[^\"' >]*)")
LANGUAGES = {".py": "python", ".c": "c"}
log = logging.getLogger("mkdocs.hooks.pages")


def _origin(uri):
    """The folder of the repository from which a page's links start."""
    if uri == "index.md":
        return ROOT
    return (
        ROOT / (uri.removeprefix("source/") if uri.startswith("source/") else f"docs/{uri}")
    ).parent


def _uri(path):
    """Where a file of the repository lies in the site."""
    if path == ROOT / "README.md":
        return "index.md"
    if path.is_relative_to(ROOT / "docs") and path.suffix in (".md", ".png", ".webp"):
        return path.relative_to(ROOT / "docs").as_posix()
    return f"source/{path.relative_to(ROOT).as_posix()}.md"


def _linked(link, uri):
    """The file or folder of the repository that a link names, if there is one."""
    path = (_origin(uri) / link["target"]).resolve() if link["target"] else None
    return path if path and path.exists() and path.is_relative_to(ROOT) else None


def _source_page(path):
    head = f"---\nsearch:\n  exclude: true\n---\n# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_dir():
        names = sorted(each.name for each in path.glob("[!_]*") if each.suffix in LANGUAGES)
        return head + "".join(f"- [`{name}`]({path.name}/{name})\n" for name in names)
    text = path.read_text(encoding="utf-8")
    return f"{head}```{LANGUAGES.get(path.suffix, 'text')}\n{text}\n```\n"


def on_config(config):
    """Headings get the anchors that they have on GitHub."""
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme))
    waiting = list(files.documentation_pages())
    while waiting:
        page = waiting.pop()
        for link in LINK.finditer(page.content_string):
            path = _linked(link, page.src_uri)
            if path and not files.get_file_from_path(_uri(path)):
                waiting.append(File.generated(config, _uri(path), content=_source_page(path)))
                files.append(waiting[-1])
    return files


def on_page_markdown(markdown, page, **_):
    uri = page.file.src_uri

    def rewritten(link):
        if path := _linked(link, uri):
            return "](" + posixpath.relpath(_uri(path), posixpath.dirname(uri) or ".")
        # In a table's code GitHub needs a backslash before a bar. Python-Markdown would show it.
        return link[0] if link[0].startswith("```") else link[0].replace("\\|", "|")

    return LINK.sub(rewritten, markdown)


def on_post_page(output, page, **_):
    for address in FETCHED.findall(output):
        log.warning("%s loads %s from another host", page.file.src_uri, address)
