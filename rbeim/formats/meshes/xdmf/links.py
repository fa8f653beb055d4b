"""An XDMF document with each reference and each include replaced by what it points to."""

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from xml.etree.ElementTree import Element

from rbeim.formats.meshes.text import read_xml, referred_file

FOLDER = "{rbeim}folder"  # the attribute that tells a data item where its document lies
_DEPTH = 10  # of links to links
_STEP = re.compile(r"""(//?)([\w*]+)((?:\[(?:[^\]'"]|'[^']*'|"[^"]*")*\])*)""")
_PREDICATE = re.compile(r"""\[((?:[^\]'"]|'[^']*'|"[^"]*")*)\]""")


def _filtered(elements: list[Element], predicate: str) -> list[Element]:
    if predicate.isdigit():
        return elements[int(predicate) - 1 : int(predicate)]
    if test := re.fullmatch(r"""@(\w+)\s*=\s*(?:'([^']*)'|"([^"]*)")""", predicate):
        return [each for each in elements if each.get(test[1]) == (test[2] or test[3] or "")]
    if re.fullmatch(r"self::\w+(\s+or\s+self::\w+)*", predicate):
        return [each for each in elements if each.tag in re.findall(r"::(\w+)", predicate)]
    raise ValueError(f"it has a link with the condition [{predicate}], which is not read")


def _selected(root: Element, pointer: str) -> list[Element]:
    """By the part of XPath that XDMF's writers use. ElementTree's own part is too small."""
    path = re.sub(r"(?s)^xpointer\((.*)\)$", r"\1", pointer.strip()).strip()
    if places := re.fullmatch(r"element\(((?:/\d+)+)\)", path):
        path = re.sub(r"\d+", r"*[\g<0>]", places[1])
    if not path or _STEP.sub("", path):
        raise ValueError(f"it has the link {pointer.strip()!r:.200}, which is not read")
    found = [Element("")]
    found[0].append(root)
    for slashes, tag, predicates in _STEP.findall(path):
        parents = found if slashes == "/" else [inner for each in found for inner in each.iter()]
        found = []
        for parent in dict.fromkeys(parents):
            children = [child for child in parent if tag in ("*", child.tag)]
            for predicate in _PREDICATE.findall(predicates) if children else ():
                children = _filtered(children, predicate.strip())
            found += children
    return found


def _is_include(element: Element) -> bool:
    return element.tag.endswith("}include")


def _targets(element: Element, select: Callable[[str], list[Element]], depth: int) -> list[Element]:
    """What an element stands for within its own document: itself, if it is no link."""
    reference = element.get("Reference")
    if reference is None and not _is_include(element):
        return [element]
    if depth > _DEPTH:
        raise ValueError("its references run in a circle")
    pointer = (
        (element.text or "") if reference == "XML" else reference or element.get("xpointer", "")
    )
    found = select(pointer)[: 1 if reference else None]
    # FEniCS often points to its mesh by a name that the mesh does not have.
    if not found and (reference or not re.search("Geometry|Topology", pointer)):
        raise ValueError(f"its link {pointer.strip()!r:.200} points to nothing")
    return [target for each in found for target in _targets(each, select, depth + 1)]


def read_document(path: Path, depth: int = 0) -> Element:
    """An element that several links point to is shared, and not copied."""
    if depth > _DEPTH:
        raise ValueError(f"{path.name} includes itself")
    root = read_xml(path)
    for item in root.iter("DataItem"):
        item.set(FOLDER, str(path.parent))
    parents, documents = list(root.iter()), cache(read_document)

    def included(element: Element) -> list[Element]:
        if not _is_include(element) or not (name := element.get("href")):
            return [element]
        other = documents(referred_file(path.parent, name), depth + 1)
        if not (found := _selected(other, element.get("xpointer", "/*"))):
            raise ValueError(f"its link into {name} points to nothing")
        return found

    for parent in parents:
        parent[:] = [each for child in parent for each in included(child)]
    select = cache(lambda pointer: _selected(root, pointer))
    children = [
        [each for child in parent for each in _targets(child, select, 0)] for parent in parents
    ]
    for parent, resolved in zip(parents, children, strict=True):
        parent[:] = resolved
    return root
