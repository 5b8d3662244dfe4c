"""What the steps of one round declare, worked out from public facts alone."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any

from fedsim.kernel.steps import Output, Shape
from fedsim.kernel.supplies import Supplies


class Declarations:
    """`steps` pairs each step with its outputs. `public` cannot reach the rows, so no length of a
    reply can follow from them."""

    def __init__(
        self, steps: Sequence[tuple[Any, Mapping[str, Output[Any]]]], public: Supplies
    ) -> None:
        self.outputs = {name: output for _, own in steps for name, output in own.items()}
        self._steps = steps
        self._public = public
        self._parts: dict[str, dict[Hashable, Shape]] = {}
        self._declared_by: dict[tuple[str, Hashable], Any] = {}

    def parts(self, output: Output[Any]) -> Mapping[Any, Shape]:
        """The key and the shape of each."""
        if output.name not in self._parts:
            self._parts[output.name] = dict(self._find_parts(output))
        return self._parts[output.name]

    def among(self, output: Output[Any], key: Hashable, asked: tuple[str, ...]) -> tuple[str, ...]:
        """The sites that add to one part of a sum, given all that are `asked` in the round."""
        if output.among is None:
            return asked
        step = self._declared_by[output.name, key]
        return tuple(sorted(self._public.call(output.among, step, key)))

    def outcomes(self, output: Output[Any], key: Hashable) -> Collection[str] | None:
        """Return the outcomes that one part is declared to rest on, or None if it does not say."""
        if not callable(output.outcomes):
            return output.outcomes
        return self._public.call(output.outcomes, self._declared_by[output.name, key], key)

    def _find_parts(self, output: Output[Any]) -> Iterator[tuple[Hashable, Shape]]:
        for step, outputs in self._steps:
            if output.name not in outputs:
                continue
            if output.parts is not None:
                parts = self._public.call(output.parts, step)
            else:
                parts = {None: output.shape(step) if callable(output.shape) else output.shape}
            for key, shape in parts.items():
                self._declared_by[output.name, key] = step
                yield key, shape
