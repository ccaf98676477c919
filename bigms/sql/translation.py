"""Says in another engine's SQL what bigms computes from a tree, or refuses to.

Engines differ on integers, rounding, zero divisors and the order of text, so none of those is left
to them. Every number becomes a float, and a date becomes text that starts with the year. No
operation fails on a row, which lets any operand be computed ahead of the CASE that guards it.
"""

import datetime as dt
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, NamedTuple

from bigms.sql.arithmetic import ORDERINGS, SUBSTRINGS
from bigms.sql.dialects import Query, identifier
from bigms.sql.steps import LOG_ROUNDING, LOGARITHMS
from bigms.sql.tree import Node, bottom_up
from bigms.sql.types import Family

Kind = Literal["number", "text", "boolean", "date", "null"]
_DOUBLE = "CAST({} AS DOUBLE PRECISION)"
_SPELLINGS = {
    "==": "=",
    "!=": "<>",
    "&": "AND",
    "|": "OR",
    "DIV": "//",
    "MOD": "%",
    "POW": "POWER",
    "IFNULL": "COALESCE",
    "CEILING": "CEIL",
    "CHAR_LENGTH": "LENGTH",
}
_WHOLE_TYPES = re.compile(r"(TINY|SMALL|BIG|HUGE)?INT(EGER|[248])?")
_FLOAT_TYPES, _TEXT_TYPES = ("DOUBLE", "FLOAT", "FLOAT8"), ("TEXT", "VARCHAR", "STRING")
_BASES = {"LN": math.e, "LOG2": 2, "LOG10": 10, "LOG1P": math.e}
_DATE_PARTS = {"YEAR": "1, 4", "MONTH": "6, 2", "DAY": "9, 2"}
# Past this, an operand becomes a step, so that no engine's parser runs out of depth.
_MOST_BRACKETS = 12


class Unsayable(Exception):
    """The engine has no way to compute this as bigms does."""


class Term(NamedTuple):
    """An expression in the engine's SQL, which needs no more brackets."""

    sql: str
    kind: Kind
    decimals: int | None = None
    """The decimal places of a number that bigms holds exactly; 0 for an integer."""
    order: Sequence[str] = ()
    """The levels of an ordered category."""
    constant: object = None


@dataclass(frozen=True)
class Translator:
    """Translates trees, and adds to a query the steps that they need."""

    query: Query

    def stored(self, name: str, family: Family, codes: Sequence[object]) -> Term:
        """Read a column of the table, with NULL for a blank, NaN, or a code for no answer."""
        dialect, column = self.query.dialect, f"t.{identifier(name)}"
        if family == "other":
            raise Unsayable(f"the column {name!r}, which is no number, text or date")
        if family == "text":
            sql, codes = f"CAST({column} AS TEXT)", list(map(str, codes))
            sql = f"(CASE WHEN TRIM({sql}) <> '' THEN {sql} END)"
        elif family == "date":
            sql, codes = dialect.stored_date.format(column), list(map(str, codes))
        else:
            codes = [float(str(c)) for c in codes if re.fullmatch(r"[-+]?\.?\d[\d.e+-]*", str(c))]
            if family == "boolean" and dialect.name == "postgres":
                column = f"CAST({column} AS INTEGER)"
            template = dialect.stored_number if family == "float" else dialect.stored_whole
            sql = dialect.without_nan.format(template.format(column))
        for code in codes:
            sql = f"NULLIF({sql}, {dialect.constant(code)})"
        if family == "boolean":
            sql = f"(CASE {sql} WHEN 1 THEN TRUE WHEN 0 THEN FALSE END)"
        kind: Kind = "number" if family in ("integer", "float") else family
        return Term(self.query.step(sql, name), kind, 0 if family == "integer" else None)

    def translate(self, tree: Node, column: Callable[[str], Term]) -> Term:
        """Translate a tree, whose columns come from that function."""
        terms: dict[Node, Term] = {}
        for node in bottom_up(tree):
            if node.kind == "column":
                term = column(node.words[0])
            elif node.kind == "literal":
                term = self._literal(node)
            else:
                term = self._operation(node, [terms[operand] for operand in node.operands])
            is_deep = term.sql.count("(") > _MOST_BRACKETS
            terms[node] = term._replace(sql=self.query.step(term.sql)) if is_deep else term
        return terms[tree]

    def number(self, term: Term) -> Term:
        """Take a term as a number. A condition is 0 or 1."""
        if term.kind == "number":
            return term
        if term.kind not in ("boolean", "null"):
            raise Unsayable(f"arithmetic on a {term.kind} value")
        return Term(_DOUBLE.format(f"CAST({term.sql} AS INTEGER)"), "number", 0)

    def text(self, term: Term) -> Term:
        """Take a term as text."""
        if term.kind == "boolean":
            return Term(
                f"(CASE {term.sql} WHEN TRUE THEN 'true' WHEN FALSE THEN 'false' END)", "text"
            )
        if term.kind == "number" and term.decimals != 0:
            raise Unsayable("a fraction as text")
        sql = f"CAST({term.sql} AS BIGINT)" if term.kind == "number" else term.sql
        return Term(sql if term.kind in ("text", "date") else f"CAST({sql} AS TEXT)", "text")

    def _literal(self, node: Node) -> Term:
        words, constant = node.words[0], self.query.dialect.constant
        if node.text is not None:
            return Term(constant(node.text), "text", constant=node.text)
        if node.number is not None:
            places = -int(Decimal(words.strip("()")).as_tuple().exponent)
            decimals = None if "e" in words.lower() else places
            return Term(constant(node.number), "number", decimals, constant=node.number)
        if words.upper() in ("TRUE", "FALSE", "NULL"):
            return Term(words.upper(), "null" if node.is_null else "boolean")
        if day := re.fullmatch(r"DATE '([\d-]+)'", words):
            return self._date(Term("", "text", constant=day[1]))
        raise Unsayable(words)

    def _date(self, term: Term) -> Term:
        if term.kind in ("date", "null"):
            return term
        if term.constant is None:
            return Term(term.sql, "date")
        try:
            day = dt.datetime.strptime(str(term.constant), "%Y-%m-%d").date()
        except ValueError:
            raise Unsayable(f"{term.sql} as a date") from None
        return Term(self.query.dialect.constant(day), "date")

    def _alike(self, terms: Sequence[Term]) -> list[Term]:
        """Give terms one kind, as a comparison or a CASE needs."""
        kinds = {term.kind for term in terms}
        if "date" in kinds:
            return list(map(self._date, terms))
        if "text" in kinds:
            return list(map(self.text, terms))
        if "boolean" in kinds and "number" not in kinds:
            return [term._replace(kind="boolean") for term in terms]
        return list(map(self.number, terms))

    def _operation(self, node: Node, terms: list[Term]) -> Term:
        name, dialect = _SPELLINGS.get(node.kind, node.kind), self.query.dialect
        words = " ".join(node.words).split()
        negation = "NOT " * (name != "NOT" and "NOT" in words)
        name = name.removeprefix("NOT ")
        if name in ("AND", "OR", "NOT"):
            if any(term.kind not in ("boolean", "null") for term in terms):
                raise Unsayable(f"{name} on anything but conditions")
            operands = ["", terms[0].sql] if name == "NOT" else [term.sql for term in terms]
            return Term(f"({f' {name} '.join(operands).strip()})", "boolean")
        if name in ("IS NULL", "IS TRUE", "IS FALSE"):
            return Term(f"({terms[0].sql} IS {negation}{name[3:]})", "boolean")
        if name in (*ORDERINGS, "=", "<>", "<=>", "IN"):
            terms = [*terms, *map(self._literal, node.listed)]
            if name == "<=>":
                negation = "NOT " * ("DISTINCT" in words and not negation)
            sql = f"({self._comparison(name, terms)})"
            return Term(f"(NOT {sql})" if negation else sql, "boolean")
        if name in ("CASE", "COALESCE", "NULLIF", "GREATEST", "LEAST"):
            return self._choice(name, terms)
        if name == "CAST":
            return self._cast(node.cast_type, terms[0])
        if name == "LIKE" and terms[1].constant is not None and "\\" not in terms[1].sql:
            sql, pattern = self.text(terms[0]).sql, str(terms[1].constant)
            if dialect.name == "sqlite":
                # Its LIKE ignores case.
                glob = {"%": "*", "_": "?", "*": "[*]", "?": "[?]", "[": "[[]"}
                name, pattern = "GLOB", "".join(glob.get(letter, letter) for letter in pattern)
            return Term(f"({sql} {negation}{name} {dialect.constant(pattern)})", "boolean")
        if name == "EXTRACT" and terms[0].kind == "date":
            if part := _DATE_PARTS.get(words[0].upper().removeprefix("EXTRACT(")):
                return Term(_DOUBLE.format(f"SUBSTR({terms[0].sql}, {part})"), "number", 0)
        elif name == "-" and [term.kind for term in terms] == ["date", "date"]:
            days = " - ".join(dialect.day_number.format(term.sql) for term in terms)
            return Term(_DOUBLE.format(days), "number", 0)
        elif found := self._on_text(name, terms) or self._arithmetic(name, terms):
            return found
        raise Unsayable(name)

    def _comparison(self, name: str, terms: list[Term]) -> str:
        dialect = self.query.dialect
        if name in ORDERINGS and (order := next((t.order for t in terms if t.order), ())):
            ranks = " ".join(f"WHEN {dialect.constant(v)} THEN {k}" for k, v in enumerate(order))
            terms = [Term(f"(CASE {term.sql} {ranks} END)", "number") for term in terms]
        terms = self._alike(terms)
        first, *rest = (term.sql for term in terms)
        if name in ORDERINGS and terms[0].kind in ("text", "date"):
            first = dialect.by_code_point.format(first)
        if name == "IN":
            return f"{first} IN ({', '.join(rest)})"
        if name == "<=>":
            name = "IS" if dialect.name == "sqlite" else "IS NOT DISTINCT FROM"
        return f"{first} {name} {' AND '.join(rest)}"

    def _choice(self, name: str, terms: list[Term]) -> Term:
        values = self._alike([*terms[1::2], terms[-1]] if name == "CASE" else terms)
        kind, parts = values[0].kind, [value.sql for value in values]
        if name == "CASE":
            branches = (f"WHEN {t.sql} THEN {v}" for t, v in zip(terms[:-1:2], parts, strict=False))
            sql = f"(CASE {' '.join(branches)} ELSE {parts[-1]} END)"
        elif name in ("COALESCE", "NULLIF"):
            sql = f"{name}({', '.join(parts)})" if parts[1:] else parts[0]
        elif kind != "number":
            raise Unsayable(f"{name} of anything but numbers")
        else:
            sql, sign = parts[0], ">" if name == "GREATEST" else "<"
            for part in parts[1:]:
                a, b = self.query.step(sql), self.query.step(part)
                sql = f"(CASE WHEN {a} {sign} {b} OR {b} IS NULL THEN {a} ELSE {b} END)"
        return Term(sql, kind, _most_decimals(values))

    def _cast(self, wanted: str, term: Term) -> Term:
        if wanted in _TEXT_TYPES:
            return self.text(term)
        if wanted == "DATE" and (term.kind == "date" or term.constant):
            return self._date(term)
        if term.kind == "text" and wanted not in ("BOOL", "BOOLEAN"):
            text = self.query.step(term.sql)
            term = self._defined(self.query.dialect.text_as_number.format(text))
            if _WHOLE_TYPES.fullmatch(wanted):
                digits = f"RTRIM({text}, '0123456789') IN ('', '-', '+')"
                return Term(f"(CASE WHEN {digits} THEN {term.sql} END)", "number", 0)
        if wanted in ("BOOL", "BOOLEAN"):
            return Term(f"({self.number(term).sql} <> 0)", "boolean")
        if wanted in _FLOAT_TYPES:
            return Term(self.number(term).sql, "number")
        if not _WHOLE_TYPES.fullmatch(wanted):
            raise Unsayable(f"a cast to {wanted}")
        return Term(f"TRUNC({self.number(term).sql})", "number", 0)

    def _on_text(self, name: str, terms: list[Term]) -> Term | None:
        if name in ("||", "CONCAT"):
            template = "{}" if name == "||" else "COALESCE({}, '')"
            return Term(
                f"({' || '.join(template.format(self.text(t).sql) for t in terms)})", "text"
            )
        if not terms or terms[0].kind != "text":
            return None
        text, constants = terms[0].sql, [term.constant for term in terms[1:]]
        if name == "LENGTH":
            return Term(_DOUBLE.format(f"LENGTH({text})"), "number", 0)
        if name in ("UPPER", "LOWER") and (cased := self.query.dialect.for_case):
            changed = f"{name}({cased.format(text)})"
            return Term(self.query.dialect.by_code_point.format(changed), "text")
        if name in ("LTRIM", "RTRIM", "TRIM") and not constants:
            blanks = self.query.dialect.constant(" \t\n\r\xa0")
            return Term(f"{name}({text}, {blanks})", "text")
        if name == "REPLACE" and all(constants[:1]) and constants[1] is not None:
            return Term(f"REPLACE({', '.join(term.sql for term in terms)})", "text")
        places = [int(c) for c in constants if isinstance(c, float)]
        if name not in (*SUBSTRINGS, "LEFT", "RIGHT") or not 0 < len(places) == len(constants):
            return None
        if name == "RIGHT" or places[0] < 0:
            if places[1:] or (name in SUBSTRINGS) != (places[0] < 0):
                return None
            text, kept = self.query.step(text), abs(places[0])
            start = f"CASE WHEN LENGTH({text}) > {kept} THEN LENGTH({text}) - {kept} ELSE 0 END + 1"
            return Term(f"SUBSTR({text}, {start})", "text")
        listed = ", ".join(map(str, [1, *places] if name == "LEFT" else places))
        return Term(f"SUBSTR({text}, {listed})", "text") if min(places) >= 0 else None

    def _arithmetic(self, name: str, given: list[Term]) -> Term | None:
        if not given or any(term.kind in ("text", "date") for term in given):
            return None
        terms, dialect = list(map(self.number, given)), self.query.dialect
        first, decimals, infinity = terms[0], _most_decimals(terms), dialect.infinity
        if name in ("+", "-", "*") and len(terms) == 2:
            sql = f"({first.sql} {name} {terms[1].sql})"
            if decimals is None:
                has_constant = any(term.constant for term in terms)
                return Term(sql, "number") if has_constant else self._defined(sql)
            decimals = sum(term.decimals or 0 for term in terms) if name == "*" else decimals
            # bigms is exact here, so that 3 * 0.1 is no more than 0.3.
            return Term(self._rounded(sql, decimals) if decimals else sql, "number", decimals)
        if name in ("+", "-", "ABS", "SIGN", "FLOOR", "CEIL") and len(terms) == 1:
            return Term(f"({name}({first.sql}))", "number", decimals)
        if name == "ROUND" and (digits := terms[1].constant if terms[1:] else 0.0) is not None:
            assert isinstance(digits, float)
            sql = first.sql if first.decimals == 0 else self._rounded(first.sql, int(digits))
            return Term(sql, "number", first.decimals)
        if name == "/" and terms[1].constant:
            return Term(f"({_DOUBLE.format(first.sql)} / {terms[1].sql})", "number")
        x, y = (
            term.sql if term.constant else self.query.step(_DOUBLE.format(term.sql))
            for term in (first, terms[-1])
        )
        if name == "/":
            return self._defined(f"CASE WHEN {y} = 0 THEN {x} * {infinity} ELSE {x} / {y} END")
        if name in ("//", "%"):
            whole = f"TRUNC({x} / NULLIF({y}, 0))"
            return Term(whole if name == "//" else f"({x} - {y} * {whole})", "number", decimals)
        if name in _BASES:
            x = f"({x} + 1)" if name == "LOG1P" else x
            log = self.query.step(f"CASE WHEN {x} > 0 THEN LN({x}) END")
            if name in LOGARITHMS:
                log = self.query.step(f"{log} / {dialect.constant(math.log(_BASES[name]))}")
                whole, slack = f"FLOOR({log} + 0.5)", dialect.constant(LOG_ROUNDING)
                is_near = f"ABS({log} - {whole}) < {slack} * ABS({log})"
                log = f"CASE WHEN {is_near} THEN {whole} ELSE {log} END"
            return Term(f"(CASE WHEN {x} = 0 THEN -{infinity} ELSE {log} END)", "number")
        if name == "POWER":
            guards = f"WHEN {x} = 0 AND {y} < 0 THEN {infinity} WHEN {x} >= 0 OR {y} = FLOOR({y})"
            return Term(f"(CASE {guards} THEN POWER({x}, {y}) END)", "number")
        others = {
            "SQRT": f"(CASE WHEN {x} >= 0 THEN SQRT({x}) END)",
            "EXP": f"(CASE WHEN {x} > 709 THEN {infinity} WHEN {x} < -740 THEN 0 "
            f"ELSE EXP({x}) END)",
        }
        return Term(others[name], "number") if name in others else None

    def _rounded(self, sql: str, digits: int) -> str:
        """Take a half away from zero, which PostgreSQL's ROUND does not."""
        x, unit = self.query.step(_DOUBLE.format(sql)), self.query.dialect.constant(10.0**digits)
        return f"(SIGN({x}) * FLOOR(ABS({x}) * {unit} + 0.5) / {unit})"

    def _defined(self, sql: str) -> Term:
        """A number that is missing where the engine gives NaN."""
        return Term(f"({self.query.dialect.without_nan.format(sql)})", "number")


def _most_decimals(terms: Sequence[Term]) -> int | None:
    decimals = [term.decimals for term in terms]
    return None if None in decimals else max(filter(None, decimals), default=0)
