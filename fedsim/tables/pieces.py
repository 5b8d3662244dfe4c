"""One column of a text file, gathered block by block in about the memory of its values."""

from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray
from fedsim.tables.decimals import Evidence
from fedsim.tables.labels import BLANKS, number_label

_FEW_LABELS = 1000  # in a block; with more, its cells are kept as numbers where they all are
_PLAIN = r"^[+-]?(\d{1,15}(MARK\d*)?|MARK\d+)([eE][+-]?\d{1,2})?$"
_SURE = r"^[+-]?(\d*MARK(\d{1,2}|\d{4,})|(0|\d{4,})?MARK\d+)$"


class Pieces:
    """`evidence` is what the cells that are no longer text showed of the decimal mark."""

    def __init__(self, decimal: str | None) -> None:
        self.evidence = Evidence()
        self._decimal = decimal
        self._pieces: list[Any] = []  # of numbers in NumPy, or of text in Arrow

    def add(self, cells: Any, kept: BoolArray | None) -> None:
        """Take a block's cells. Those that are not `kept` still tell of the decimal mark."""
        import pyarrow as pa

        coded = cells.dictionary_encode()
        piece = coded
        if len(coded.dictionary) > min(_FEW_LABELS, max(len(cells) // 4, 250)):
            numbers = self._as_numbers(cells)
            piece = cells if numbers is None else numbers
        if kept is not None:
            if not isinstance(piece, np.ndarray):
                self.evidence.look_at(coded.dictionary.to_pandas())
            piece = piece[kept] if isinstance(piece, np.ndarray) else piece.filter(pa.array(kept))
        self._pieces.append(piece)

    def joined(self) -> pd.Series:
        """Numbers; or categories where there are few; or else text."""
        import pyarrow as pa

        pieces = self._pieces
        if pieces and all(isinstance(piece, pa.DictionaryArray) for piece in pieces):
            return pa.chunked_array(pieces).to_pandas()
        if any(isinstance(piece, np.ndarray) for piece in pieces):
            numbers = [
                piece
                if isinstance(piece, np.ndarray)
                else self._as_numbers(piece.cast(pa.string()))
                for piece in pieces
            ]
            if all(each is not None for each in numbers):
                return pd.Series(np.concatenate(numbers), copy=False)
        texts = [
            pa.array(self._as_text(piece), pa.string())
            if isinstance(piece, np.ndarray)
            else piece.cast(pa.string())
            for piece in pieces
        ]
        return pd.Series(pa.chunked_array(texts, pa.string()), dtype="string[pyarrow]")

    def _as_numbers(self, cells: Any) -> Any:
        """None unless every cell is blank or a number that can be read in one way only."""
        import pyarrow as pa
        import pyarrow.compute as pc

        cells = pc.utf8_trim_whitespace(cells)
        blank = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(BLANKS)))
        cells = pc.if_else(blank, None, cells)
        for mark in self._decimal or ".,":
            plain, sure = (p.replace("MARK", f"[{mark}]") for p in (_PLAIN, _SURE))
            if pc.all(pc.match_substring_regex(cells, plain)).as_py() is False:
                continue
            marked = pc.any(pc.match_substring(cells, mark)).as_py()
            if marked and not self._decimal and mark not in self.evidence.sure:
                if not pc.any(pc.match_substring_regex(cells, sure)).as_py():
                    return None
                self.evidence.sure.add(mark)
            numbers = pc.cast(pc.replace_substring(cells, ",", "."), pa.float64())
            return np.array(numbers.to_numpy(zero_copy_only=False))
        return None

    def _as_text(self, numbers: Any) -> list[str]:
        """With the column's own mark, and so that no value looks like a group of thousands."""
        mark = self._decimal or min(self.evidence.sure, default=".")
        texts = ("" if np.isnan(number) else number_label(number) for number in numbers)
        return [(text + "0" * (text[-4:-3] == ".")).replace(".", mark) for text in texts]
