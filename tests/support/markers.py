"""Values planted in one patient's row, and a search for them in any form."""

import struct

AGE, TIME = 131.73190574, 47.61823905


def plant_markers(data):
    """The markers are also the largest age and latest event, so extremes would reveal them."""
    data = data.astype({"time": float}).assign(
        name=[f"ZQ{i}" for i in data.index], dirty=data.age.astype(object)
    )
    row = data[(data.site == "p") & data.m2.notna()].index[0]
    data.loc[row, ["age", "time", "event", "stage", "dirty"]] = AGE, TIME, 1, "ZQMARKER", "ZQMARKER"
    standardised = (AGE - data.age.mean()) / data.age.std(ddof=0)
    patterns = [b"ZQMARKER", b"zqmarker", b"ZQ1234", b"zq1234"]
    for number in (AGE, TIME, standardised):  # the leading bytes only, to allow for rounding
        patterns += [
            repr(float(number))[:9].encode(),
            struct.pack(">d", number)[:6],
            struct.pack("<d", number)[2:],
        ]
    return data, patterns


def find_markers(folder, patterns):
    files = (path for path in folder.rglob("*") if path.is_file())
    return [path for path in files if any(pattern in path.read_bytes() for pattern in patterns)]
