"""The kinds of value that several sections of a study file take."""

from collections import Counter
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeFloat

from fedsim.tables.labels import site_key


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, bool | int | float) or hasattr(value, "item") else value


def _distinct(values: list[str]) -> list[str]:
    repeated = [value for value, count in Counter(map(site_key, values)).items() if count > 1]
    if repeated:
        raise ValueError(f"'{repeated[0]}' is listed twice; list it once")
    return values


Label = Annotated[str, BeforeValidator(_as_text)]


Sites = Annotated[list[Label], Field(min_length=1), AfterValidator(_distinct)]


Probability = Annotated[float, Field(gt=0, lt=1)]


SourceWeights = Literal["uniform", "size"] | dict[Label, NonNegativeFloat]


Labels = Label | Annotated[list[Label], Field(min_length=1)]


def listed(labels: str | list[str] | None) -> tuple[str, ...]:
    """The values of a key that takes one or several."""
    return () if labels is None else (labels,) if isinstance(labels, str) else tuple(labels)
