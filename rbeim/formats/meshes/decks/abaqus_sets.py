"""Abaqus's sets and surfaces, and the scopes of their names.

An instance keeps its part's sets as "Instance.Set", and its share of the assembly's sets under
their plain names. The scopes must stay apart: Abaqus/CAE calls the first set of each "Set-1".
"""

from rbeim.formats.meshes.decks.abaqus_deck import Card
from rbeim.formats.meshes.decks.abaqus_part import Part, generated, nodes_of

Instances = dict[str, Part]  # by name in upper case; "" holds what is outside any part


def _members(
    kind: str, word: str, part: Part, scope: str, instances: Instances
) -> list[tuple[Part, list[int]]]:
    """What a number or a name stands for, in each instance that has some of it."""
    prefix, _, rest = word.partition(".")
    if rest.isdigit() and prefix.upper() in instances:
        return [(instances[prefix.upper()], [int(rest)])]
    if word.isdigit():
        return [(part, [int(word)])]
    for name in [f"{scope}.{word}", word]:
        found = [
            (holder, list(holder.sets[key]))
            for holder in (instances.values() if part is instances[""] else [part])
            if (key := (kind, holder.spelling(kind, name))) in holder.sets
        ]
        if found:
            return found
    raise ValueError(f"the set {word!r} is not defined")


def add_set(part: Part, card: Card, instances: Instances) -> None:
    kind, name = card.keyword, card.options[card.keyword]
    if scope := card.options.get("INSTANCE", ""):
        part = instances[scope.upper()]
    part.add(kind, name, [])
    if kind == "NSET" and "ELSET" in card.options:
        for holder, elements in _members("ELSET", card.options["ELSET"], part, scope, instances):
            holder.add(kind, name, nodes_of(holder, elements))
    for row in card.rows():
        if "GENERATE" in card.options:
            part.add(kind, name, generated(row))
            continue
        for word in filter(None, row):
            for holder, numbers in _members(kind, word, part, scope, instances):
                holder.add(kind, name, numbers)


def add_surface(part: Part, card: Card, instances: Instances) -> None:
    kind = {"ELEMENT": "ELSET", "NODE": "NSET"}.get(card.options.get("TYPE", "ELEMENT").upper())
    name = card.options["NAME"]
    if kind is None or "COMBINE" in card.options:
        part.surfaces.append((name, [], ""))
        return
    for word, *side in card.rows():
        for holder, numbers in _members(kind, word, part, "", instances):
            if kind == "NSET":
                holder.add(kind, name, numbers)
                continue
            holder.surfaces.append((name, numbers, side[0].upper() if side else ""))
            if word.startswith("_"):
                holder.hidden.add(holder.spelling(kind, word))


def _names(part: Part) -> list[str]:
    return [name for _, name in part.sets] + [name for name, _, _ in part.surfaces]


def _rename(part: Part, names: dict[str, list[str]]) -> None:
    """Give each set and surface in `names` its new names."""
    sets = {(k, new): v for (k, old), v in part.sets.items() for new in names.get(old, [old])}
    hidden = {new for old in part.hidden for new in names.get(old, [old])}
    part.surfaces[:] = [(new, v, s) for old, v, s in part.surfaces for new in names.get(old, [old])]
    part.sets.clear()
    part.sets.update(sets)
    part.hidden.clear()
    part.hidden.update(hidden)


def qualify(part: Part, instance: str) -> None:
    _rename(part, {name: [f"{instance}.{name}"] for name in _names(part)})


def shorten(instances: Instances, origins: dict[str, str]) -> None:
    """A name that only one part uses needs no instance in front. `origins` has each one's part."""
    users: dict[str, dict[str, str]] = {}
    for instance, part in instances.items():
        for name in _names(part):
            own = bool(instance) and name.upper().startswith(f"{instance}.")
            short = name[len(instance) + 1 :] if own else name
            users.setdefault(short.upper(), {})[name if own else ""] = origins.get(instance, "")
    names: dict[str, list[str]] = {}
    for short, holders in users.items():
        if "" not in holders and len(set(holders.values())) == 1:
            # With several instances of the part, the plain name means all of them.
            names |= {name: [name[-len(short) :], *[name] * (len(holders) > 1)] for name in holders}
    for part in instances.values():
        _rename(part, names)
