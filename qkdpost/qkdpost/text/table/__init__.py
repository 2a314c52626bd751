"""CSV files as people save them, read column by column in constant memory.

    with open_table(path, required=["pulse", ("intensity", "mu")], optional=["error"]) as table:
        table.columns                    # the wanted names that the header has
        for chunk in table:              # never empty; at most about 2^19 rows
            chunk.whole("pulse")         # uint64, exact; chunk.signed(name) gives int64
            chunk.parts("time")          # int64 and float64: 12.5 is 12 and 0.5
            chunk.numbers("mu")          # float64
            chunk.flags("error", empty=2), chunk.coded(name, parse)  # uint8
            chunk.text(name)             # list[str]
            raise chunk.error(row, "pulse", "must rise")  # names file, line, column and value
            table.position               # bytes of the stored file read so far

A tuple in `required` asks for at least one of its choices, each a name or "this and that". A
heading matches a name by its letters and digits alone, in any case: `Time (ps)` is `time_ps`, but
is not `time`. Other columns are ignored. `order` names the columns of a file with no header.
The source may be a path, `-`, or a stream such as a
pipe, whose rows come as they arrive. An .xlsx workbook is known by its first bytes, and read as the
CSV that its one sheet with such a header stands for.

Every failure is an InputError. A last row with no line break may have been cut off mid-write, so
it comes as a chunk of its own, with `chunk.unterminated` set. If it lacks cells, or its last
number is shorter than the one above, or any of its cells is refused, the error is a CutRowError:
a caller may catch that, keep the rows before it, and warn.
"""

from qkdpost.text.table.cells import CutRowError
from qkdpost.text.table.chunk import Chunk
from qkdpost.text.table.header import NoHeaderError
from qkdpost.text.table.reader import Table, open_table

__all__ = ["Chunk", "CutRowError", "NoHeaderError", "Table", "open_table"]
