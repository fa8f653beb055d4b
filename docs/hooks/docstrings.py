"""A Griffe extension that turns rbeim's docstrings, which are plain text, into Markdown."""

import re

import griffe

# "name: meaning" or "name, name: meaning" at the start of a line. Further lines are indented.
ENTRY = re.compile(r"^(\w+(?:, \w+)*): ", re.MULTILINE)
CODE_OR_SIGN = re.compile(r"`[^`]*`|([*_\[\]<&])")
ENTITIES = {"<": "&lt;", "&": "&amp;"}


def _escaped(found):
    """Outside code, these signs belong to a formula."""
    return ENTITIES.get(found[1], "\\" + found[1]) if found[1] else found[0]


def _paragraph(text):
    if ENTRY.match(text):
        text = ENTRY.sub(lambda found: "- `" + found[1].replace(", ", "`, `") + "`: ", text)
    return CODE_OR_SIGN.sub(_escaped, text)


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = "\n\n".join(map(_paragraph, obj.docstring.value.split("\n\n")))
