"""Telling whose each row is, across tables that may spell an identifier differently."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import IntArray
from fedsim.tables.labels import BLANKS

_WHOLE_NUMBER = r"^0*(\d+?)(?:\.0*)?$"


class Patients(NamedTuple):
    """Each row's place among the `names`, or −1 for a blank."""

    codes: IntArray
    names: pd.Index

    def among(self, others: pd.Index) -> IntArray:
        """Each row's place among another table's patients, or −1."""
        return np.append(others.get_indexer(self.names), -1)[self.codes]


def number_patients(cells: pd.Series) -> Patients:
    """Spaces around a name make no difference, and 7, 7.0 and "007" are one."""
    codes, distinct = pd.factorize(cells)
    values = pd.Series(np.asarray(distinct) if distinct.dtype == "category" else distinct)
    if values.dtype.kind == "f" and (values % 1 == 0).all():
        values = values.astype(np.int64)
    text = values.astype("string[pyarrow]").str.strip()
    text = text.str.replace(_WHOLE_NUMBER, r"\1", regex=True).mask(text.str.lower().isin(BLANKS))
    same, names = pd.factorize(text)
    return Patients(np.append(same, -1)[codes], names)
