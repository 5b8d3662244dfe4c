"""Advice to change a study, which is given only where it can be followed."""

import tomllib

from pydantic import ValidationError

from fedsim.study.combinations import conflicts
from fedsim.study.idle import idle_settings
from fedsim.study.loading import merge
from fedsim.study.schema import Study


def can_follow(study: Study, line: str) -> bool:
    """Whether a line, such as `analysis.weights = "size"`, changes a study and leaves it valid."""
    settings = merge(study.model_dump(exclude_unset=True), tomllib.loads(line))
    try:
        changed = type(study).model_validate(settings)
    except ValidationError:
        return False
    is_idle = len(list(idle_settings(changed))) > len(list(idle_settings(study)))
    return (
        changed.model_dump() != study.model_dump() and not any(conflicts(changed)) and not is_idle
    )


def advice(study: Study, sentence: str, line: str) -> str:
    """A space and the sentence, with the line in place of its {}; or else nothing."""
    return f" {sentence.format(f'`{line}`')}" if can_follow(study, line) else ""


def advise_auto(study: Study) -> str:
    return advice(study, "Or set {}.", 'analysis.preset = "auto"')
