"""Tables in delimited text."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice
from typing import IO

from rbeim.errors import ParameterError
from rbeim.formats.tables.header import TOP_LINES, find_layout
from rbeim.formats.tables.numbers import Notation
from rbeim.formats.tables.opening import find_encoding, open_text
from rbeim.formats.tables.records import DELIMITERS, chunks, split
from rbeim.formats.tables.table import Block, Table, to_blocks


def notation_for(delimiter: str, decimal: str | None) -> Notation:
    # Semicolons come from places where 1.234 is often a thousand and more.
    return Notation(decimal, None if delimiter == ";" else ".")


def text_table(
    file: IO[bytes], name: str, wanted: Sequence[str], decimal: str | None, encoding: str | None
) -> Table:
    codec = find_encoding(file, name, encoding)
    with open_text(file, codec) as text:
        top = list(islice(text, TOP_LINES))
    where = f"{name}, line"

    @cache
    def cells(index: int, delimiter: str) -> list[str]:
        # Excel's "sep=;" line says no more than the header does.
        return [] if top[index].lower().startswith("sep=") else split(top[index], delimiter)

    layout = find_layout(cells, len(top), DELIMITERS, wanted, where)
    if not layout.headed and len(wanted) == 1 and decimal is None:
        for number, line in enumerate(top[layout.skip :], layout.skip + 1):
            if re.match(r"[\s+-]*\d+,\d", line):
                raise ParameterError(
                    f"{where} {number}: {line.strip()!r:.40} may be one number or two; "
                    f"add the header {wanted[0]}, or give --decimal ,"
                )

    def blocks() -> Iterator[Block]:
        with open_text(file, codec) as text:
            yield from to_blocks(chunks(text, name, layout.delimiter, layout.skip), layout, where)

    return Table(where, layout, blocks, notation_for(layout.delimiter, decimal))
