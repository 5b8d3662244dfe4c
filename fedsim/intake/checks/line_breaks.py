"""Cells of a text file that span lines, which a private run would not read whole."""

from collections.abc import Iterator

from fedsim.tables.table import Table


def check_line_breaks(table: Table, min_cell: int) -> Iterator[str]:
    """Yield a note of how many cells span lines, and in which columns.

    The note may leave the site. So it gives no count where under `min_cell` rows have such a cell,
    or lack one.
    """
    if table.spanning.empty:
        return
    rows = table.spanning.index.nunique()
    if rows < min_cell:
        cells = f"cells in fewer than {min_cell} rows"
    elif len(table.frame) - rows < min_cell:
        cells = "cells in all or nearly all rows"
    else:
        cells = f"{len(table.spanning):,} cells"
    columns = " and ".join(f"column '{name}'" for name in sorted(set(table.spanning)))
    yield (
        f"{cells} span lines, in {columns}. A run with `privacy.epsilon` takes each line for a "
        "row, and may leave those patients out. Before one, replace the line breaks with spaces, "
        "or remove a column that the study does not use. If no cell should span lines, look for "
        "stray quotation marks"
    )
