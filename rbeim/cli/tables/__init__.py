"""Tables of parameter values, as spreadsheets, programs and people save them."""

from rbeim.cli.tables.answer import answer_table

__all__ = ["answer_table"]
