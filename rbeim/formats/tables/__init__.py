"""Tables of parameter values, as spreadsheets, programs and people save them."""

from rbeim.formats.tables.answer import answer_table

__all__ = ["answer_table"]
