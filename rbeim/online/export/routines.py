"""Put one C file together from the routines in `c/`, with only those that are called.

Those files are C with three conventions. `#if HAS_X` is decided here, by the model's features.
`NAME_` stands for the model's name. A constant in capitals, such as `NEWTON_STEPS`, takes its value
from the Python module that is the file's twin. Blank lines part the definitions, callees first.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from types import ModuleType

from rbeim.online.export import text

Features = Mapping[str, bool]

_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_FUNCTION = re.compile(r"\s*(static )?[\w *]+?(\w+)\(([^)]*)\)\s*\{")
_CONDITION = re.compile(r"#if (!?)HAS_(\w+)$")


@dataclass(frozen=True)
class Section:
    """A comment that says its job, and then definitions. The `twin` holds its constants."""

    code: str
    twin: ModuleType | None = None


def stored(name: str) -> str:
    """The text of a file in `c/`."""
    return (resources.files(__package__) / "c" / name).read_text(encoding="ascii")


def without_comments(code: str) -> str:
    return _COMMENT.sub("", code)


def decided(code: str, features: Features) -> str:
    """The code without the branches of `#if HAS_X` and `#if !HAS_X` that do not hold."""
    kept: list[str] = []
    branches: list[bool | None] = []  # None stands for a condition that is left to the compiler
    for line in code.splitlines():
        if found := _CONDITION.match(line):
            branches.append(bool(features[found[2]]) != bool(found[1]))
            continue
        if line.startswith("#if"):
            branches.append(None)
        elif line == "#else" and branches[-1] is not None:
            branches[-1] = not branches[-1]
            continue
        elif line == "#endif" and branches.pop() is not None:
            continue
        if False not in branches:
            kept.append(line)
    return "\n".join(kept) + "\n"


def _definitions(code: str) -> list[str]:
    return [each.strip() for each in re.split(r"\n\n+(?=\S)", code.strip())]


def _static_name(definition: str) -> str | None:
    found = _FUNCTION.match(without_comments(definition))
    return found[2] if found and found[1] else None


def _with_unused_marked(definition: str) -> str:
    """With `(void)x` for each parameter that the decided branches do not read."""
    code = without_comments(definition)
    if not (found := _FUNCTION.match(code)):
        return definition
    words = set(re.findall(r"(?<![>.])\b\w+", code[found.end() :]))
    unused = [name for name in re.findall(r"(\w+)(?:,|$)", found[3]) if name not in words]
    marks = "".join(f"    (void){name};\n" for name in unused if name != "void")
    return definition.replace(")\n{\n", ")\n{\n" + marks, 1)


def _with_constants(definitions: list[str], twin: ModuleType | None) -> list[str]:
    """Between a `#define` and an `#undef` of each of the twin's constants that they read."""
    values = {}
    for name in sorted(set(re.findall(r"\b[A-Z_]+\b", without_comments("".join(definitions))))):
        value = getattr(twin, f"_{name}", getattr(twin, name, None))
        if isinstance(value, int | float):
            values[name] = value
    if not values:
        return definitions
    return [defines(values), *definitions, "\n".join(f"#undef {name}" for name in values)]


def defines(values: Mapping[str, float]) -> str:
    return "\n".join(f"#define {name} {text.number(value)}" for name, value in values.items())


def linked(sections: Sequence[Section], features: Features) -> str:
    """The sections in order, without the static functions that no public one reaches."""
    called: set[str] = set()
    parts: list[str] = []
    for section in reversed(sections):
        heading, *definitions = _definitions(decided(section.code, features))
        kept: list[str] = []
        for definition in reversed(definitions):
            if (name := _static_name(definition)) is None or name in called:
                called.update(re.findall(r"(\w+)\(", without_comments(definition)))
                kept.insert(0, _with_unused_marked(definition))
        if kept:
            parts[:0] = [heading, *_with_constants(kept, section.twin)]
    return "\n\n".join(parts)


def filled(template: str, slots: Mapping[str, str]) -> str:
    """With each line `@SLOT` replaced that `slots` has. What is put in is not searched again."""
    return re.sub(r"^@(\w+)$", lambda line: slots.get(line[1], line[0]), template, flags=re.M)


def named(name: str, *codes: str) -> list[str]:
    """The codes with the name for `NAME`. A private word that would then clash gains a `_`."""
    public = {name + end for code in codes for end in re.findall(r"\bNAME(_\w+)", code)}

    def replaced(found: re.Match[str]) -> str:
        word = found[0]
        if word.startswith("NAME_"):
            return name + word[4:]
        return word + "_" if word in public else word

    return [re.sub(r"\b[A-Za-z]\w*_\w+", replaced, code) for code in codes]
