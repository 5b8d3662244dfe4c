"""Drawing mutants from all of `estimators`, with cosmic-ray's operators."""

import ast
import random
from typing import NamedTuple

from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator

# The slips that a person could make. Others, such as `>>` for `+`, would nearly all crash.
_ARITHMETIC = [
    "Add_Sub",
    "Sub_Add",
    "Mul_Div",
    "Div_Mul",
    "Pow_Mul",
    "BitAnd_BitOr",
    "BitOr_BitAnd",
]
_COMPARISONS = ["Lt_Gt", "Gt_Lt", "LtE_Lt", "GtE_Gt", "Lt_LtE", "Gt_GtE", "Eq_NotEq", "NotEq_Eq"]
OPERATORS = [
    *(f"ReplaceBinaryOperator_{each}" for each in _ARITHMETIC),
    *(f"ReplaceComparisonOperator_{each}" for each in _COMPARISONS),
    *(f"ReplaceUnaryOperator_Delete_{each}" for each in ("USub", "Invert", "Not")),
    *("ReplaceTrueWithFalse", "ReplaceFalseWithTrue", "ReplaceAndWithOr", "ReplaceOrWithAnd"),
    *("NumberReplacer", "ZeroIterationForLoop"),
]


class Mutant(NamedTuple):
    file: str
    line: int
    operator: str
    occurrence: int

    def applied_to(self, source):
        return mutate_code(source, get_operator(f"core/{self.operator}")(), self.occurrence)


def draw(root, count, seed):
    """Each place is as likely as any other. A number has two mutants, of which one is taken."""
    rng = random.Random(seed)
    found = []
    for path in sorted((root / "estimators").rglob("*.py")):
        source = path.read_text()
        nodes = list(ast_nodes(get_ast(source)))
        in_annotations = _annotation_marks(source)
        for name in OPERATORS:
            operator = get_operator(f"core/{name}")()
            starts = [start for node in nodes for start, _ in operator.mutation_positions(node)]
            by_place = {}
            for occurrence, start in enumerate(starts):
                by_place.setdefault(start, []).append(occurrence)
            found += [
                Mutant(str(path.relative_to(root)), line, name, rng.choice(occurrences))
                for (line, _), occurrences in by_place.items()
                if not (name.endswith("BitOr_BitAnd") and line in in_annotations)
            ]
    return rng.sample(found, count), len(found)


def _annotation_marks(source):
    """The lines on which `|` joins types."""
    nodes = ast.walk(ast.parse(source))
    annotations = (getattr(x, "annotation", None) or getattr(x, "returns", None) for x in nodes)
    return {each.lineno for each in annotations if each}


def lines_around(source, line):
    """Those of the outermost function that holds a line; or if none does, all of the file's."""
    functions = [x for x in ast.walk(ast.parse(source)) if isinstance(x, ast.FunctionDef)]
    holding = [x for x in functions if x.body[0].lineno <= line <= x.end_lineno]
    return {n for x in holding[:1] or functions for n in range(x.body[0].lineno, x.end_lineno + 1)}
