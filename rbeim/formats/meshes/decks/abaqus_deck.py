"""The keywords of an Abaqus or CalculiX input file, each with its lines of data."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from rbeim.formats.meshes.source import decoded

_INCLUDE_DEPTH = 10


@dataclass(frozen=True)
class Card:
    keyword: str  # in upper case, without spaces
    options: dict[str, str]
    where: str
    lines: list[str] = field(default_factory=list)

    def rows(self) -> Iterator[list[str]]:
        for line in self.lines:
            yield [word.strip().strip('"') for word in line.rstrip(", \t").split(",")]


def _card(line: str, where: str) -> Card:
    keyword, *words = line[1:].split(",")
    pairs = (word.partition("=") for word in words)
    options = {"".join(key.split()).upper(): value.strip().strip('"') for key, _, value in pairs}
    return Card("".join(keyword.split()).upper(), options, where)


def _add_cards(path: Path, cards: list[Card], depth: int) -> None:
    if depth > _INCLUDE_DEPTH:
        raise ValueError(f"{path.name} includes itself")
    lines = [line.strip() for line in decoded(path.read_bytes()).splitlines()]
    for index, line in enumerate(lines):
        if not line or line.startswith("**"):
            continue
        if not line.startswith("*"):
            if cards:
                cards[-1].lines.append(line)
            continue
        following = index + 1
        while line.endswith(",") and following < len(lines) and _continues(lines[following]):
            line, lines[following] = line + lines[following], ""
            following += 1
        card = _card(line, f"line {index + 1}" + (f" of {path.name}" if depth else ""))
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.options:
            _add_cards(path.parent / card.options["INPUT"].replace("\\", "/"), cards, depth + 1)


def _continues(line: str) -> bool:
    """Some programs leave a comma at the end of a keyword line that does not go on."""
    return not line.startswith("*") and ("=" in line or line.upper() in ("GENERATE", "INTERNAL"))


def read_cards(path: Path) -> list[Card]:
    cards: list[Card] = []
    _add_cards(path, cards, 0)
    return cards
