"""`--where` expressions. Python's parser builds the tree; only the nodes below are ever run."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, Literal

from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.models.predictions import Row
from ase_cgcnn.runtime.schema import unknown

Kind = Literal["number", "text", "truth"]
Term = tuple[Kind, Callable[[Row], Any]]

_LONGEST = 2000
_COMPARISONS: dict[type, Callable[[Any, Any], bool]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.In: lambda part, whole: part in whole,
    ast.NotIn: lambda part, whole: part not in whole,
}
_ARITHMETIC: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: lambda top, bottom: top / bottom if bottom else float("nan"),
}
_ELEMENT_TESTS: dict[str, Callable[[set[int], set[int]], bool]] = {
    "has": lambda held, named: named <= held,
    "has_any": lambda held, named: bool(named & held),
    "only": lambda held, named: held <= named,
}
_WORDS = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`|\b(?i:(and|or|not|in|true|false))\b""")


def parse_where(text: str, kinds: Mapping[str, Kind]) -> Callable[[Row], bool]:
    """A test of a row whose columns are of these kinds. Every mistake is found here."""
    quoted: dict[str, str] = {}

    def normal(found: re.Match[str]) -> str:
        if found[2] is not None:
            quoted[name := f"_column{len(quoted)}"] = found[2]
            return name
        if found[3] in NUMBERS:  # In is indium
            return found[3]
        word = (found[3] or "").lower()
        return word.capitalize() if word in ("true", "false") else word or found[1]

    try:
        if len(text) > _LONGEST:
            raise CGCNNError(f"it is longer than {_LONGEST} characters.")
        tree = ast.parse(_WORDS.sub(normal, " ".join(text.splitlines())).strip(), mode="eval")
        return _Compiler(kinds, quoted).condition(tree.body)
    except CGCNNError as error:
        cause = str(error)
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
        cause = "it cannot be parsed. Use < <= > >= == != with and, or, not and brackets."
    listed = "" if "Known:" in cause else f" Columns: {', '.join(kinds)}."
    raise CGCNNError(f"--where {text[:200]!r}: {cause}{listed}")


class _Compiler:
    def __init__(self, kinds: Mapping[str, Kind], quoted: dict[str, str]) -> None:
        self._kinds, self._quoted = kinds, quoted

    def condition(self, node: ast.expr) -> Callable[[Row], bool]:
        kind, value = self._term(node)
        if kind == "number" or (kind == "text" and not isinstance(node, ast.Name)):
            raise CGCNNError(
                f"{ast.unparse(node)} is not true or false; compare it with something."
            )
        return lambda row: bool(value(row))

    def _number(self, node: ast.expr) -> Callable[[Row], float]:
        kind, value = self._term(node)
        if kind != "number":
            raise CGCNNError(f"{ast.unparse(node)} is not a number.")
        return value

    def _term(self, node: ast.expr) -> Term:
        match node:
            case ast.Constant(value=bool() as truth):
                return "truth", lambda _: truth
            case ast.Constant(value=int() | float() as number):
                constant = float(number)
                return "number", lambda _: constant
            case ast.Constant(value=str() as text):
                return "text", lambda _: text
            case ast.Name(id=name):
                return self._column(self._quoted.get(name, name))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                test = self.condition(operand)
                return "truth", lambda row: not test(row)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                value, factor = self._number(operand), -1 if isinstance(sign, ast.USub) else 1
                return "number", lambda row: factor * value(row)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                one, other, combine = self._number(left), self._number(right), _ARITHMETIC[type(op)]
                return "number", lambda row: combine(one(row), other(row))
            case ast.BoolOp(op=op, values=values):
                tests, join = (
                    list(map(self.condition, values)),
                    all if isinstance(op, ast.And) else any,
                )
                return "truth", lambda row: join(test(row) for test in tests)
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                return "truth", self._chain(node)
            case ast.Call(func=ast.Name(id=name), args=[_, *_] as arguments, keywords=[]) if (
                name in _ELEMENT_TESTS
            ):
                named, holds = set(map(_element, arguments)), _ELEMENT_TESTS[name]
                return "truth", lambda row: holds(set(parse_formula(row["formula"]) or ()), named)
        raise CGCNNError(
            f"{ast.unparse(node)[:60]} is not allowed. Use columns, numbers, text in quotes, "
            "comparisons, and, or, not, and has(O), has_any(Pb, Cd) or only(Li, Fe, O)."
        )

    def _column(self, name: str) -> Term:
        if name not in self._kinds:
            hint = f" For an element, write has({name})." if name in NUMBERS else ""
            raise CGCNNError(f"{unknown('column', name, self._kinds)}{hint}")
        if name == "warnings":
            return "text", lambda row: "; ".join(row[name])
        if self._kinds[name] == "text":
            return "text", lambda row: row[name] or ""
        return self._kinds[name], operator.itemgetter(name)

    def _chain(self, node: ast.Compare) -> Callable[[Row], bool]:
        nodes = [node.left, *node.comparators]
        terms = list(map(self._term, nodes))
        links = []
        for at, op in enumerate(node.ops):
            kinds = {terms[at][0], terms[at + 1][0]}
            on_text = isinstance(op, ast.In | ast.NotIn)
            if ("text" in kinds or on_text) and kinds != {"text"}:
                raise CGCNNError(f"{ast.unparse(node)} compares text with something that is not.")
            if on_text and ast.unparse(nodes[at + 1]) == "formula":
                raise CGCNNError("'S' in formula would also find Si and Sn. Write has(S).")
            links.append((_COMPARISONS[type(op)], terms[at][1], terms[at + 1][1]))
        return lambda row: all(compare(left(row), right(row)) for compare, left, right in links)


def _element(node: ast.expr) -> int:
    symbol = ast.unparse(node).strip("'")
    if symbol not in NUMBERS:
        raise CGCNNError(f"{symbol[:40]} is not an element. Write symbols, as in has(Li, O).")
    return NUMBERS[symbol]
