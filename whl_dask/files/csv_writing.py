"""Keep users' text from running as a formula when a spreadsheet opens a table."""

import pyarrow as pa
from pyarrow import compute

#: How a formula may start, in spreadsheets that trim blanks or accept full-width signs too. The
#: apostrophe that disarms it is listed so that taking one off always restores the text.
_FORMULA_START = r"^([=+\-@＝＋－＠'\s\p{Z}])"


def disarm_formulas(rows: pa.Table) -> pa.Table:
    """Put an apostrophe before each text that a spreadsheet might run."""
    columns = [
        compute.replace_substring_regex(column, _FORMULA_START, r"'\1", max_replacements=1)
        if pa.types.is_string(column.type)
        else column
        for column in rows.columns
    ]
    return pa.table(columns, schema=rows.schema)
