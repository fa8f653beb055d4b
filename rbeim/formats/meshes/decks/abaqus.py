"""Abaqus and CalculiX input files.

meshio's reader keeps only the last part's nodes, and knows neither instances, surfaces, nor the
elements for heat transfer and plane strain.
"""

import re
from copy import deepcopy
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from rbeim.formats.meshes.decks.abaqus_deck import Card, read_cards
from rbeim.formats.meshes.decks.abaqus_part import Part, add_elements, add_nodes, real
from rbeim.formats.meshes.decks.abaqus_sets import (
    Instances,
    add_set,
    add_surface,
    qualify,
    shorten,
)
from rbeim.formats.meshes.source import Block, Numbering, Sides, Source, merged

_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT"}
_CONSTRAINTS = {"TIE", "MPC", "EQUATION", "CONTACTPAIR", "EMBEDDEDELEMENT"}


def _place(part: Part, card: Card) -> None:
    """An instance is shifted, then turned about the line through two points."""
    rows = [[*map(real, row), 0.0, 0.0] for row in card.rows()]
    if not rows or not part.points:
        return
    points = np.array(part.points) + rows[0][:3]
    if rows[1:] and rows[1][6]:
        start = np.array(rows[1][:3])
        axis = rows[1][3:6] - start
        turn = Rotation.from_rotvec(rows[1][6] * axis / np.linalg.norm(axis), degrees=True)
        points = turn.apply(points - start) + start
    part.points[:] = points.tolist()


def _instances(cards: list[Card]) -> Instances:
    parts: dict[str, Part] = {}
    instances = {"": (part := Part())}
    origins, opened = {}, None
    for card in cards:
        try:
            if card.keyword in _GENERATORS and (card.lines or card.keyword != "SYSTEM"):
                raise ValueError("rbeim does not run this keyword; export the finished mesh")
            if card.keyword == "PART":
                part = parts[card.options["NAME"].upper()] = Part()
            elif card.keyword == "INSTANCE":
                part = deepcopy(parts[card.options["PART"].upper()])
                instances[card.options["NAME"].upper()] = part
                origins[card.options["NAME"].upper()] = card.options["PART"].upper()
            elif card.keyword in ("ENDPART", "ENDINSTANCE"):
                if opened and opened.keyword == "INSTANCE":
                    _place(part, opened)
                    qualify(part, opened.options["NAME"])
                part, opened = instances[""], None
            elif card.keyword == "NODE":
                add_nodes(part, card)
            elif card.keyword == "ELEMENT":
                add_elements(part, card)
            elif card.keyword in ("NSET", "ELSET"):
                add_set(part, card, instances)
            elif card.keyword == "SURFACE":
                add_surface(part, card, instances)
        except (ValueError, KeyError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(f"{card.where}, *{card.keyword}: {cause}") from None
        if card.keyword in ("PART", "INSTANCE"):
            opened = card
    if opened:
        raise ValueError(f"it is cut short: *{opened.keyword} on {opened.where} has no end")
    if len(instances) == 1 and parts:
        if len(parts) > 1:
            raise ValueError("it has several parts, and no assembly that places them")
        return instances | parts
    if any(c.keyword == "ASSEMBLY" for c in cards) > any(c.keyword == "ENDASSEMBLY" for c in cards):
        raise ValueError("it is cut short: *ASSEMBLY has no end")
    shorten(instances, origins)
    return instances


def _sides(part: Part, blocks: list[Block], notes: list[str]) -> list[Sides]:
    sides = []
    for name, members, label in part.surfaces:
        if not re.fullmatch("[SE][1-6]", label):
            notes.append(f"the surface {name!r} does not number its sides and was left out")
            continue
        for block, (shape, table) in zip(blocks, part.elements, strict=True):
            cells = block.corners[np.isin(table[:, 0], members)]
            if len(cells):
                sides.append(Sides(name, cells, shape.sides[int(label[1]) - 1]))
    return sides


def read_abaqus(path: Path) -> Source:
    cards = read_cards(path)
    points: list[list[float]] = []
    blocks, sides, node_sets = [], [], []
    found = sorted(_CONSTRAINTS & {card.keyword for card in cards})
    notes = [f"its *{keyword} constraints are not applied" for keyword in found]
    for part in _instances(cards).values():
        place = Numbering(np.array(part.node_numbers, dtype=np.int64), "node")
        numbers = [np.array(part.others, dtype=np.int64), *(t[:, 0] for _, t in part.elements)]
        Numbering(np.concatenate(numbers), "element")
        sets = {name: members for (kind, name), members in part.sets.items() if kind == "ELSET"}
        own = [
            Block(
                shape,
                place(table[:, 1:]) + len(points),
                merged(
                    (name, np.flatnonzero(np.isin(table[:, 0], members)))
                    for name, members in sets.items()
                    if name not in part.hidden
                ),
            )
            for shape, table in part.elements
        ]
        for (kind, name), members in part.sets.items():
            # A generated range may run over numbers that are not in use.
            if kind == "NSET":
                node_sets.append(
                    (name, place(np.intersect1d(members, place.numbers)) + len(points))
                )
        if part.others:
            notes.append(f"{len(part.others)} springs, masses or connectors were left out")
        blocks += own
        sides += _sides(part, own, notes)
        points += part.points
    # The format has no end mark. Nodes that wait for their elements are the only sign of a cut.
    if blocks and cards[-1].keyword == "ELEMENT":
        unused = len(points) - len(np.unique(np.concatenate([b.nodes.ravel() for b in blocks])))
        if unused:
            notes.append(f"it ends among its elements with {unused} node(s) unused: is it whole?")
    return Source(np.array(points).reshape(-1, 3), blocks, merged(node_sets), sides, notes)
