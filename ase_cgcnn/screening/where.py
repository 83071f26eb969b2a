"""`--where` expressions. Python's parser builds the tree; only the nodes below are ever run.

An expression is evaluated on whole columns. A comparison with a missing value is neither true nor
false, as in SQL, so a row with no gap passes neither `band_gap > 1` nor `not band_gap > 1`.
Formulas are compared as compositions, so BiFeO3 equals FeBiO3 and Bi2Fe2O6.
"""

import ast
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS
from ase_cgcnn.crystal.formula import parse_formula, write_formula
from ase_cgcnn.crystal.labels import LabelKind
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.screening.table import ResultTable

Evaluate = Callable[[ResultTable], Any]  # to a (C,) array, or to one value for every row

_ELEMENT_COUNT = "nelements"  # as the Materials Project and OPTIMADE call it
# Atoms in a formula with decimals: 0.33 may stand for a third, but Fe0.99O is not FeO.
_ROUNDING = 0.004
_LONGEST = 2000  # characters; it bounds the depth of the tree
# With false as 0 and true as 1, this makes `and` a minimum, `or` a maximum and `not` a reflection.
_UNKNOWN = 0.5
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.In: np.frompyfunc(lambda part, whole: part in whole, 2, 1),
    ast.NotIn: np.frompyfunc(lambda part, whole: part not in whole, 2, 1),
}
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: lambda top, bottom: top / np.where(bottom == 0, np.nan, bottom),
}
# Of a (C, ELEMENTS) array that says which elements each crystal has, and some atomic numbers.
_ELEMENT_TESTS: dict[str, Callable[[np.ndarray, list[int]], Any]] = {
    "has": lambda held, named: held[:, named].all(axis=1),
    "has_any": lambda held, named: held[:, named].any(axis=1),
    "only": lambda held, named: held[:, named].sum(axis=1) == held.sum(axis=1),
}
_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')|`(?P<column>[^`]*)`|\b(?P<word>(?i:and|or|not|in|true|false))\b"""
)
_PARSER_ERRORS = (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError)


class _Term(NamedTuple):
    """Numbers and truths evaluate to floats with NaN for no value, and text to text."""

    kind: LabelKind
    evaluate: Evaluate


def parse_where(text: str, kinds: Mapping[str, LabelKind]) -> Callable[[ResultTable], np.ndarray]:
    """Compile a condition. Every mistake in it is found here, before any crystal is read.

    Args:
        text: Such as `1 < band_gap < 2 and has(O) and nelements <= 3`.
        kinds: The columns that it may name, and what each holds.

    Returns:
        A function from a table of C rows to (C,) bool: whether each row meets the condition.
    """
    try:
        condition = _Compiler(kinds).condition(_tree(text))
    except CGCNNError as error:
        cause = str(error)
    except _PARSER_ERRORS:
        cause = "it cannot be parsed. Use < <= > >= == != with and, or, not and brackets."
    else:

        def passes(table: ResultTable) -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.broadcast_to(condition(table) == 1, len(table))

        return passes
    columns = "" if "Known:" in cause else f" Columns: {', '.join(kinds)}."
    raise CGCNNError(f"--where {text[:200]!r}: {cause}{columns}")


def columns_in(text: str) -> list[str]:
    """The columns that an expression names, from the left; none if it cannot be parsed."""
    try:
        nodes = list(ast.walk(_tree(text)))
    except _PARSER_ERRORS:
        return []
    in_calls = {part for node in nodes if isinstance(node, ast.Call) for part in ast.walk(node)}
    names = [node for node in nodes if isinstance(node, ast.Name) and node not in in_calls]
    names.sort(key=lambda node: node.col_offset)
    return list(dict.fromkeys(node.id for node in names if node.id != _ELEMENT_COUNT))


def _tree(text: str) -> ast.expr:
    """Python's tree, having allowed keywords in any case and names in backticks."""
    if len(text) > _LONGEST:
        raise CGCNNError(f"it is longer than {_LONGEST} characters.")
    columns: dict[str, str] = {}

    def as_python(token: re.Match[str]) -> str:
        if token["column"] is not None:
            placeholder = f"_column{len(columns)}"
            columns[placeholder] = token["column"]
            return placeholder
        if token["text"] or token["word"] in NUMBERS:  # In is indium
            return token[0]
        word = token["word"].lower()
        return word.capitalize() if word in ("true", "false") else word

    one_line = " ".join(text.splitlines())
    tree = ast.parse(_TOKEN.sub(as_python, one_line).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = columns.get(node.id, node.id)
    return tree


class _Compiler:
    def __init__(self, kinds: Mapping[str, LabelKind]) -> None:
        self._kinds = kinds

    def condition(self, node: ast.expr) -> Evaluate:
        """To 0, `_UNKNOWN` or 1 for each row."""
        match node:
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                negated = self.condition(operand)
                return lambda table: 1 - negated(table)
            case ast.BoolOp(op=op, values=values):
                parts = [self.condition(value) for value in values]
                join = np.minimum if isinstance(op, ast.And) else np.maximum
                return lambda table: reduce(join, (part(table) for part in parts))
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                operands = pairwise([node.left, *node.comparators])
                links = [self._comparison(op, *next(operands)) for op in ops]
                return lambda table: reduce(np.minimum, (link(table) for link in links))
            case ast.Compare():
                raise _not_allowed(node)

        kind, evaluate = self._term(node)
        if kind == "boolean":
            return lambda table: np.nan_to_num(evaluate(table), nan=_UNKNOWN)
        if kind == "text" and isinstance(node, ast.Name):
            return lambda table: (evaluate(table) != "").astype(float)
        raise CGCNNError(f"{ast.unparse(node)} is not true or false; compare it with something.")

    def _term(self, node: ast.expr) -> _Term:
        match node:
            case ast.Constant(value=bool() | int() | float() as value):
                number = np.float64(value)
                return _Term("boolean" if isinstance(value, bool) else "number", lambda _: number)
            case ast.Constant(value=str() as text):
                return _Term("text", lambda _: text)
            case ast.Name(id=name):
                return self._column(name)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return _Term("number", self._number(operand))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                positive = self._number(operand)
                return _Term("number", lambda table: -positive(table))
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
                left = self._number(node.left)
                right = self._number(node.right)
                combine = _ARITHMETIC[type(op)]
                return _Term("number", lambda table: combine(left(table), right(table)))
            case ast.UnaryOp(op=ast.Not()) | ast.BoolOp() | ast.Compare():
                condition = self.condition(node)
                return _Term("boolean", lambda table: _as_truth(condition(table)))
            case ast.Call(func=ast.Name(id=name), args=[_, *_], keywords=[]) if (
                name in _ELEMENT_TESTS
            ):
                return _element_test(name, node.args)
        raise _not_allowed(node)

    def _number(self, node: ast.expr) -> Evaluate:
        term = self._term(node)
        if term.kind != "number":
            raise CGCNNError(f"{ast.unparse(node)} is not a number.")
        return term.evaluate

    def _column(self, name: str) -> _Term:
        if name == _ELEMENT_COUNT:
            return _Term("number", _element_counts)
        if name not in self._kinds:
            hint = f" For an element, write has({name})." if name in NUMBERS else ""
            if parse_formula(name) and not hint:
                hint = f" A formula needs quotes: formula == '{name}'."
            raise CGCNNError(f"{unknown('column', name, [*self._kinds, _ELEMENT_COUNT])}{hint}")
        if self._kinds[name] == "text":
            return _Term("text", lambda table: table.texts(name))
        return _Term(self._kinds[name], lambda table: table.numbers(name))

    def _comparison(self, op: ast.cmpop, left_node: ast.expr, right_node: ast.expr) -> Evaluate:
        is_search = isinstance(op, ast.In | ast.NotIn)
        if is_search and (choices := _choices(left_node, right_node)):
            equalities: list[ast.expr] = [ast.Compare(left_node, [ast.Eq()], [c]) for c in choices]
            any_equal = ast.BoolOp(ast.Or(), equalities)
            is_in = isinstance(op, ast.In)
            return self.condition(any_equal if is_in else ast.UnaryOp(ast.Not(), any_equal))

        left = self._term(left_node)
        right = self._term(right_node)
        compare = _COMPARISONS[type(op)]

        def of_texts(table: ResultTable) -> np.ndarray:
            return np.asarray(compare(left.evaluate(table), right.evaluate(table)), float)

        def of_numbers(table: ResultTable) -> np.ndarray:
            one = left.evaluate(table)
            other = right.evaluate(table)
            return np.where(np.isnan(one) | np.isnan(other), _UNKNOWN, compare(one, other))

        if left.kind == right.kind == "text":
            match left_node, op, right_node:
                case _, ast.In() | ast.NotIn(), ast.Name(id="formula"):
                    raise CGCNNError(
                        "'S' in formula would also find Si and Sn. Write has(S) for an element, "
                        "and formula == 'BiFeO3' for a compound."
                    )
                case ast.Name(id="formula"), ast.Eq() | ast.NotEq(), _:
                    return _formula_test(right_node, right.evaluate, isinstance(op, ast.Eq))
                case _, ast.Eq() | ast.NotEq(), ast.Name(id="formula"):
                    return _formula_test(left_node, left.evaluate, isinstance(op, ast.Eq))
                case ast.Constant(value=str(text)), ast.In() | ast.NotIn(), ast.Name(
                    id="decomposition"
                ):
                    return _phase_test(text, isinstance(op, ast.In))
            return of_texts
        if is_search or "text" in (left.kind, right.kind):
            whole = ast.unparse(ast.Compare(left_node, [op], [right_node]))
            raise CGCNNError(f"{whole} compares text with something that is not.")
        return of_numbers


def _choices(left: ast.expr, right: ast.expr) -> list[ast.expr]:
    """What `left in right` chooses among. It is empty for a search within a text."""
    match left, right:
        case _, ast.Tuple(elts=choices) | ast.List(elts=choices) | ast.Set(elts=choices):
            return choices
        case ast.Name(id="formula"), ast.Constant(value=str(text)):
            return [ast.Constant(formula) for formula in re.findall(r"[^\s,;|/]+", text)]
    return []


def _amounts(formula: str) -> dict[int, float]:
    """Atoms by atomic number, also from subscripts as in BiFeO₃. Empty if it is no formula."""
    return parse_formula(unicodedata.normalize("NFKC", formula)) or {}


def _formula_test(node: ast.expr, formulas: Evaluate, is_equal: bool) -> Evaluate:
    """`formula == node`, or `!=`. `formulas` evaluates the node: one text, or a column of them."""
    if isinstance(node, ast.Constant) and node.value and not _amounts(str(node.value)):
        raise CGCNNError(f"{ast.unparse(node)[:60]} is not a formula. Write it as 'Ca3(PO4)2'.")

    def test(table: ResultTable) -> np.ndarray:
        texts = np.atleast_1d(formulas(table))
        wanted = np.zeros((len(texts), ELEMENTS))
        for row, text in zip(wanted, texts, strict=True):
            amounts = _amounts(str(text))
            row[list(amounts)] = list(amounts.values())
        return (_same_composition(table.predictions.compositions, wanted) == is_equal).astype(float)

    return test


def _same_composition(held: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(C,) bool, from the (C, ELEMENTS) atoms of cells and the (C or 1, ELEMENTS) of formulas."""
    scaled = held * wanted.sum(axis=1, keepdims=True) / held.sum(axis=1, keepdims=True)
    has_decimals = (held % 1).any(axis=1) | (wanted % 1).any(axis=1)
    tolerance = np.where(has_decimals, _ROUNDING, 1e-9)
    same_elements = ((held > 0) == (wanted > 0)).all(axis=1)
    return same_elements & (np.abs(scaled - wanted).max(axis=1) <= tolerance)


def _phase_test(text: str, is_in: bool) -> Evaluate:
    """`text in decomposition`, or `not in`. A formula is also looked for as we spell it."""
    amounts = _amounts(text)
    phase = write_formula(amounts) if amounts else None
    return lambda table: np.array(
        [(text in own or phase in own.split()) == is_in for own in table.texts("decomposition")],
        float,
    )


def _element_counts(table: ResultTable) -> np.ndarray:
    """(C,) how many elements each crystal has. A column of the user's with that name goes first."""
    own = table.numbers(_ELEMENT_COUNT)
    return np.where(np.isnan(own), np.count_nonzero(table.predictions.compositions, axis=1), own)


def _as_truth(condition: np.ndarray) -> np.ndarray:
    return np.where(condition == _UNKNOWN, np.nan, condition)


def _element_test(name: str, arguments: list[ast.expr]) -> _Term:
    test = _ELEMENT_TESTS[name]
    named = sorted({_element(argument) for argument in arguments})
    return _Term(
        "boolean", lambda table: test(table.predictions.compositions > 0, named).astype(float)
    )


def _element(node: ast.expr) -> int:
    symbol = ast.unparse(node).strip("'")
    if symbol not in NUMBERS:
        raise CGCNNError(f"{symbol[:40]} is not an element. Write symbols, as in has(Li, O).")
    return NUMBERS[symbol]


def _not_allowed(node: ast.expr) -> CGCNNError:
    return CGCNNError(
        f"{ast.unparse(node)[:60]} is not allowed. Use columns, numbers, text in quotes, "
        "comparisons, in (a, b), and, or, not, nelements, has(O), has_any(Pb, Cd) and "
        "only(Li, Fe, O)."
    )
