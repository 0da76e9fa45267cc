"""Formulas as MathML, which browsers typeset without scripts or a network.

SymPy's own printer escapes nothing and has no cases, so it does not suit users' formulas.
"""

from __future__ import annotations

import re
from html import escape

import sympy
from sympy.printing.pretty.pretty_symbology import greek_unicode

_OPERATORS = {"<=": "≤", ">=": "≥", "<": "<", ">": ">", "==": "=", "!=": "≠"}
_SPACE = '<mspace width="0.12em"></mspace>'


def row(*parts: str) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"


def operator(sign: str) -> str:
    return f"<mo>{escape(sign)}</mo>"


def differential(of: str) -> str:
    return row(_SPACE, '<mi mathvariant="normal">d</mi>', name(of))


def name(text: str) -> str:
    """sigma1 and sigma_1 both read σ₁."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))?", text)
    if not match:
        return f"<mi>{escape(text)}</mi>"
    base = f"<mi>{greek_unicode.get(match[1].replace('lambda', 'lamda'), match[1])}</mi>"
    index = match[2] or match[3]
    return f"<msub>{base}{f'<mn>{index}</mn>' if index.isdigit() else name(index)}</msub>" if index else base


def number(value: float) -> str:
    digits, _, exponent = f"{value:.10g}".replace("-", "−").partition("e")
    if not exponent:
        return f"<mn>{digits}</mn>"
    power = f"<msup><mn>10</mn><mn>{re.sub(r'^[+]?(−?)0*', r'\1', exponent)}</mn></msup>"
    return power if digits == "1" else row(f"<mn>{digits}</mn>", operator("×"), power)


def signed(term: sympy.Expr, first: bool) -> tuple[str, sympy.Expr]:
    """The sign in front of a term of a sum, and what follows it."""
    if not term.is_Add and term.could_extract_minus_sign():
        return operator("−"), -term
    return "" if first else operator("+"), term


def factor(formula: sympy.Basic) -> str:
    """In brackets, if a product needs them."""
    return _bracketed(typeset(formula)) if formula.is_Add else typeset(formula)


def typeset(formula: sympy.Basic) -> str:
    """One MathML element."""
    if formula.is_Symbol:
        return name(formula.name)
    if formula.is_Number:
        return number(float(formula))
    if formula.is_Add:
        terms = sorted(formula.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())
        pairs = (signed(term, i == 0) for i, term in enumerate(terms))
        return row(*(sign + typeset(term) for sign, term in pairs))
    if formula.is_Mul or _is_reciprocal(formula):
        return _product(formula)
    if formula.is_Pow:
        return _power(*formula.args)
    if formula.is_Relational:
        return row(typeset(formula.lhs), operator(_OPERATORS[formula.rel_op]), typeset(formula.rhs))
    if isinstance(formula, sympy.And | sympy.Or):
        word = f"<mtext>&nbsp;&nbsp;{type(formula).__name__.lower()}&nbsp;&nbsp;</mtext>"
        return row(word.join(typeset(a) if a.is_Relational else _bracketed(typeset(a)) for a in formula.args))
    return _function(formula)


def _is_reciprocal(formula: sympy.Basic) -> bool:
    return bool(formula.is_Pow and formula.exp.is_Number and formula.exp < 0)


def _product(formula: sympy.Expr) -> str:
    sign, rest = signed(formula, first=True)
    if sign:
        return row(sign, factor(rest))
    above, below = [], []
    for part in formula.as_ordered_factors():
        if _is_reciprocal(part):
            below.append(sympy.Pow(part.base, -part.exp))
        elif part.is_Rational and (part.q == 2 and part.p == 1 or 10**12 % part.q):
            above += [sympy.Integer(part.p)] * (part.p != 1)
            below.insert(0, sympy.Integer(part.q))
        else:
            above.append(part)
    if not below:
        return _factors(above)
    return f"<mfrac>{_factors(above)}{_factors(below)}</mfrac>"


def _factors(parts: list[sympy.Expr]) -> str:
    if len(parts) <= 1:
        return typeset(parts[0] if parts else sympy.S.One)
    # Names of several letters would run together.
    wordy = any(re.match(r"(<msub>)?<mi>\w\w", name(s.name)) for part in parts for s in part.free_symbols)
    return row((operator("⋅") if wordy else _SPACE).join(map(factor, parts)))


def _power(base: sympy.Expr, exponent: sympy.Expr) -> str:
    if exponent == sympy.S.Half:
        return f"<msqrt>{typeset(base)}</msqrt>"
    bare = base.is_Symbol or (base.is_Integer and 0 < base < 10**10)
    return f"<msup>{typeset(base) if bare else _bracketed(typeset(base))}{typeset(exponent)}</msup>"


def _function(formula: sympy.Basic) -> str:
    if isinstance(formula, sympy.Piecewise):
        cases = (
            (typeset(value), "<mtext>otherwise</mtext>" if when == sympy.true else typeset(when))
            for value, when in formula.args
        )
        lines = "".join(f"<mtr><mtd>{value}</mtd><mtd>{when}</mtd></mtr>" for value, when in cases)
        return row(operator("{"), f"<mtable>{lines}</mtable>")
    if isinstance(formula, sympy.Abs):
        return row(operator("|"), typeset(formula.args[0]), operator("|"))
    if not formula.args:
        return name({"E": "e"}.get(str(formula), str(formula)))
    arguments = _bracketed(operator(",").join(map(typeset, formula.args)))
    return row(f"<mi>{escape(type(formula).__name__.lower())}</mi>", arguments)


def _bracketed(inner: str) -> str:
    # Brackets stretch only around what is tall, since without a maths font they stretch badly.
    stretchy = "true" if "<mfrac>" in inner or "<mtable>" in inner else "false"
    return row(f'<mo stretchy="{stretchy}">(</mo>', inner, f'<mo stretchy="{stretchy}">)</mo>')
