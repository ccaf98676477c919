"""Splits an SQL expression into its operations, with the precedence that Polars gives them.

Each operation keeps its own words, and Polars alone says what they mean. A general SQL library
would respell them: sqlglot turns LOG10(x) into LOG(10, x), which Polars reads the other way round.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

MAX_PARTS = 5_000
MAX_DEPTH = 150

_TOKEN = re.compile(
    r"""(?P<gap>\s+|--[^\n]*|/\*.*?\*/)
    |(?P<literal>[eE]'(?:[^'\\]|\\.|'')*+'|[xX]?'(?:[^']|'')*+'|\$(?P<tag>\w*)\$.*?\$(?P=tag)\$
        |0x[0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>"(?:[^"]|"")*+"|`(?:[^`]|``)*+`|[\w@#][\w@#$]*)
    |(?P<sign><=>|->>|!?~~?\*?|\#>>?|[<>=!]=|<>|=>|->|::|//|\|\||\^@|.)""",
    re.VERBOSE | re.DOTALL,
)
# Each row binds more tightly than the one before.
_ROWS = [
    "OR",
    "AND",
    "NOT",
    "IS",
    "LIKE ILIKE REGEXP RLIKE",
    "= == <> != < <= > >= <=> BETWEEN IN ~ ~* !~ !~* ~~ ~~* !~~ !~~*",
    "| -> ->> #> #>>",
    "&",
    "XOR",
    "+ -",
    "* / // % ||",
    ":: ^@",
    "[ .",
]
_STRENGTH = {word: row for row, words in enumerate(_ROWS, 1) for word in words.split()}
# These read the clock. The first five need no brackets.
_CLOCK_WORDS = {"CURRENT_DATE", "CURRENT_TIME", "CURRENT_TIMESTAMP", "LOCALTIME", "LOCALTIMESTAMP"}
CLOCK = {*_CLOCK_WORDS, "NOW", "TODAY", "GETDATE"}
_TYPED_LITERAL = re.compile(
    r"(DATE|(DATE)?TIME|TIMESTAMP(TZ)?|INTERVAL|(BIG|SMALL)?INT|INTEGER|DECIMAL|NUMERIC|FLOAT|REAL"
    r"|DOUBLE|TEXT|VARCHAR|BOOL|BOOLEAN) '|INTERVAL [0-9]|TIME(STAMP)? WITH|DOUBLE PRECISION"
)
_TYPE_WORDS = {"PRECISION", "VARYING", "UNSIGNED", "SIGNED", "WITH", "WITHOUT", "TIME", "ZONE"}
_UNIT = re.compile(r"(YEAR|QUARTER|MONTH|WEEK|DAY|HOUR|MINUTE|(MILLI|MICRO|NANO)?SECOND)S?")


class BadSql(Exception):
    """The text is no expression."""


class StrayWord(BadSql):
    """A name follows a whole expression."""


class TooLarge(BadSql):
    """The expression is past a limit."""


class NotRowWise(Exception):
    """The expression looks beyond its own row."""


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """An operation. A CASE has each condition and its value in turn, and then its ELSE."""

    kind: str
    """The operator or function in capitals, or else `literal` or `column`."""
    words: Sequence[str]
    """The SQL before, between and after the operands; for a column, its name."""
    operands: Sequence["Node"] = ()
    listed: Sequence["Node"] = ()
    """The constants of an IN."""

    def sql(self, operands: Sequence[str] = ()) -> str:
        """Write the operation as SQL, around the SQL of its operands."""
        if self.kind == "column":
            return '"' + self.words[0].replace('"', '""') + '"'
        pairs = zip(self.words, [*operands, ""], strict=True)
        listed = f" ({', '.join(item.sql() for item in self.listed)})" if self.listed else ""
        return " ".join(text for pair in pairs for text in pair if text) + listed

    @property
    def is_atom(self) -> bool:
        """Whether it is a constant or a column."""
        return self.kind in ("literal", "column")

    @property
    def is_null(self) -> bool:
        """Whether it is the constant NULL."""
        return self.kind == "literal" and self.words[0].upper() == "NULL"

    @property
    def number(self) -> float | None:
        """The value of a number that is written out."""
        with suppress(ValueError):
            return float(self.words[0].strip("()")) if self.kind == "literal" else None
        return None

    @property
    def text(self) -> str | None:
        """The value of text in single quotes."""
        is_text = self.kind == "literal" and self.words[0].startswith("'")
        return self.words[0][1:-1].replace("''", "'") if is_text else None

    @property
    def cast_type(self) -> str:
        """The first word of the type that a CAST gives."""
        return self.words[-1].rstrip(")").split()[1].upper() if self.kind == "CAST" else ""


def parse_sql(text: str) -> Node:
    """Parse an expression into its tree. Raises BadSql or NotRowWise if it has none."""
    parser = _Parser(text)
    tree = parser.expression()
    if parser.group == "name" or parser.token.startswith("'"):
        raise StrayWord
    parser.expect("")
    return tree


def bottom_up(tree: Node) -> Iterator[Node]:
    """Give each node once, after its operands."""
    pending, seen = [(tree, False)], set()
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            pending += [(node, True), *((operand, False) for operand in node.operands[::-1])]


def nodes_in(*texts: str) -> Iterator[Node]:
    """Give the nodes of those texts that are expressions. Any other may be a column's odd name."""
    for text in texts:
        with suppress(BadSql, NotRowWise):
            yield from bottom_up(parse_sql(text))


def columns_in(text: str) -> list[str]:
    """List the columns that an expression reads, in order."""
    return list(dict.fromkeys(node.words[0] for node in nodes_in(text) if node.kind == "column"))


def sql_name(name: str) -> str:
    """Write a column's name as a person would write it in SQL: in quotes only if it needs them."""
    is_plain = name.isascii() and columns_in(f"({name})") == [name]
    return name if is_plain else Node("column", [name]).sql()


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = (found for found in _TOKEN.finditer(text) if found.lastgroup != "gap")
        self.ahead = next(self.tokens, None)
        self.token = self.word = self.group = self.next_word = ""
        self.parts = self.depth = 0
        self.take()

    def take(self) -> str:
        taken, found, self.ahead = self.token, self.ahead, next(self.tokens, None)
        self.token, self.group = (found[0], str(found.lastgroup)) if found else ("", "")
        self.word, self.next_word = self.token.upper(), self.ahead[0].upper() if self.ahead else ""
        return taken

    def accept(self, *words: str) -> str:
        return self.take().upper() if self.word in words else ""

    def expect(self, *words: str) -> str:
        if self.word not in words:
            raise self.unexpected()
        return self.take().upper()

    def unexpected(self) -> BadSql:
        return BadSql(f"{self.token!r} is out of place" if self.token else "it ends too soon")

    def count(self) -> None:
        self.parts += 1
        if self.parts > MAX_PARTS:
            raise TooLarge(f"has over {MAX_PARTS:,} operators, functions and branches")

    def node(self, kind: str, words: Sequence[str], *operands: Node) -> Node:
        self.count()
        return Node(kind, words, operands)

    def binary(self, left: Node, operator: str, right: Node) -> Node:
        return self.node(operator, ["", operator, ""], left, right)

    def expression(self, above: int = 0) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise TooLarge(f"is nested over {MAX_DEPTH} deep")
        tree = self.operand()
        while (strength := self.strength()) > above:
            tree = self.operation(tree, strength)
        self.depth -= 1
        return tree

    def strength(self) -> int:
        if self.word != "NOT":
            return _STRENGTH.get(self.word, 0)
        if self.next_word == "NULL":
            return _STRENGTH["IS"]
        return _STRENGTH.get(self.next_word, 0) if self.next_word.isalpha() else 0

    def operand(self) -> Node:
        if self.accept("("):
            if self.word in ("SELECT", "WITH"):
                raise NotRowWise
            tree = self.expression()
            self.expect(")")
            return tree
        if sign := self.accept("-", "+"):
            tree = self.expression(_STRENGTH["*"])
            if tree.kind == "literal" and re.match(r"[(+-]*[0-9.]", tree.sql()):
                return Node("literal", [f"({sign}{tree.sql()})"])
            return self.node(sign, [sign, ""], tree)
        if self.accept("NOT"):
            return self.node("NOT", ["NOT", ""], self.expression(_STRENGTH["NOT"]))
        if self.accept("CASE"):
            return self.case()
        if self.word == "[" or (self.word, self.next_word) == ("ARRAY", "["):
            return Node("literal", [f"{self.accept('ARRAY')} {self.bracketed()}".strip()])
        if self.group == "literal" or self.word in ("NULL", "TRUE", "FALSE"):
            return Node("literal", [self.take()])
        if self.word in _CLOCK_WORDS and self.next_word != "(":
            return self.node(self.word, [self.take()])
        if self.group != "name":
            raise self.unexpected()
        if _TYPED_LITERAL.match(f"{self.word} {self.next_word}"):
            words = [self.type_name().upper(), self.take()]
            if words[0] == "INTERVAL" and _UNIT.fullmatch(self.word):
                words.append(self.take())
            return Node("literal", [" ".join(words)])
        if self.next_word == "(":
            return self.call()
        name = self.take()
        if (quote := name[0]) in '"`':
            name = name[1:-1].replace(quote * 2, quote)
        return Node("column", [name])

    def operation(self, left: Node, strength: int) -> Node:
        negation = self.accept("NOT")
        if self.accept("NULL"):
            return self.node("IS NULL", ["", "IS NOT NULL"], left)
        operator = self.take().upper()
        match operator:
            case "::":
                return self.node("CAST", ["CAST(", f"AS {self.type_name()})"], left)
            case ".":
                return self.node(".", ["", f".{self.take()}"], left)
            case "[":
                position = self.expression()
                return self.node("[", ["", "[", self.expect("]")], left, position)
            case "IS":
                negation = self.accept("NOT")
                test = self.expect("NULL", "TRUE", "FALSE", "DISTINCT")
                if test != "DISTINCT":
                    return self.node(
                        f"IS {test}", ["", f"IS {negation} {test}".replace("  ", " ")], left
                    )
                words = ["", f"IS {negation} DISTINCT {self.expect('FROM')}", ""]
                return self.node("<=>", words, left, self.expression(strength))
            case "BETWEEN":
                low = self.expression(strength)
                words = ["", f"{negation} BETWEEN", self.expect("AND"), ""]
                return self.node("BETWEEN", words, left, low, self.expression(strength))
            case "IN":
                return self.membership(left, negation)
            case _ if self.word in ("ANY", "SOME", "ALL") and self.next_word == "(":
                words = ["", f"{negation} {operator} {self.take()}(", ")"]
                return self.node("ANY", words, left, self.operand())
        return self.binary(left, f"{negation} {operator}".strip(), self.expression(strength))

    def membership(self, value: Node, negation: str) -> Node:
        self.expect("(")
        if self.word in ("SELECT", "WITH"):
            raise NotRowWise
        items = [self.expression()]
        while self.accept(","):
            items.append(self.expression())
        self.expect(")")
        if all(item.kind == "literal" for item in items):
            self.count()
            return Node("IN", ["", f"{negation} IN"], [value], items)
        tree = self.binary(value, "=", items[0])
        for item in items[1:]:
            tree = self.binary(tree, "OR", self.binary(value, "=", item))
        return self.node("NOT", ["NOT", ""], tree) if negation else tree

    def case(self) -> Node:
        subject = None if self.word == "WHEN" else self.expression()
        operands: list[Node] = []
        while self.accept("WHEN") if operands else self.expect("WHEN"):
            self.count()
            test = self.expression()
            self.expect("THEN")
            operands += [self.binary(subject, "=", test) if subject else test, self.expression()]
        operands.append(self.expression() if self.accept("ELSE") else Node("literal", ["NULL"]))
        self.expect("END")
        return Node("CASE", [], operands)

    def call(self) -> Node:
        name = self.take().upper()
        words = [name + self.take()]
        operands: list[Node] = []
        if self.word in ("*", "DISTINCT", "SELECT"):
            raise NotRowWise
        if name == "EXTRACT":
            words[-1] += f"{self.take()} {self.expect('FROM', ',')}"
        elif name == "TRIM":
            words[-1] += self.accept("BOTH", "LEADING", "TRAILING")
        while self.word != ")":
            if self.next_word == "=>":
                words[-1] += f" {self.take()} {self.take()}"
            is_needle = name == "POSITION" and not operands
            operands.append(self.expression(_STRENGTH["IN"] if is_needle else 0))
            if self.expect("AS") if name.endswith("CAST") else self.accept("AS"):
                words.append(f"AS {self.type_name()}")
            elif name == "NORMALIZE" and self.accept(","):
                words.append(f", {self.take()}")
            else:
                words.append("" if self.word == ")" else self.expect(",", "FROM", "FOR", "IN"))
            if len(operands) > 3:
                self.count()
        words[-1] += self.take()
        if self.word in ("OVER", "FILTER", "WITHIN"):
            raise NotRowWise
        if name == "IF" and len(operands) == 3:
            return self.node("CASE", [], *operands)
        return self.node("CAST" if name.endswith("_CAST") else name, words, *operands)

    def type_name(self) -> str:
        words = [self.take()]
        while self.word in _TYPE_WORDS or self.word in ("(", "["):
            words.append(self.take() if self.word in _TYPE_WORDS else self.bracketed())
        return " ".join(words)

    def bracketed(self) -> str:
        """The text from an opening bracket to its partner, which holds only constants."""
        words, depth = [self.take()], 1
        while depth:
            if not self.token or self.word in ("SELECT", *CLOCK):
                raise self.unexpected()
            depth += (self.word in ("(", "[")) - (self.word in (")", "]"))
            words.append(self.take())
        return " ".join(words)
