"""What every part of a result has in common."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

Plain = dict[str, Any]
"""A JSON object."""

Limits = Annotated[list[float], Field(min_length=2, max_length=2)]
"""The lower and the upper end of an interval."""

ByPair = list[list[float]] | list[list[list[float]]]
"""With an axis for each role, and the outcome sources first."""


class ResultPart(BaseModel):
    """A key that this release does not know is kept, so that saving a result loses nothing."""

    model_config = ConfigDict(extra="allow", defer_build=True)

    def as_plain(self) -> Plain:
        return self.model_dump(exclude_unset=True)
