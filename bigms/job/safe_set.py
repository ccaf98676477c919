"""Finds what, in a formula's Python, goes beyond computing values from columns. It runs none of it.

Every name and attribute must be on a list, wherever it stands. So no chain of them, and no
function handed to another, can reach anything that is not.
"""

import ast
import builtins
from collections.abc import Collection, Iterator

from bigms.job import safe_names

_PLAIN_SYNTAX = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Slice),
    *(
        ast.BinOp,
        ast.UnaryOp,
        ast.BoolOp,
        ast.Compare,
        ast.IfExp,
        ast.JoinedStr,
        ast.FormattedValue,
    ),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.expr_context),
    *(ast.arguments, ast.comprehension),
)
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_FUNCTIONS = safe_names.BUILTINS | safe_names.TRANSFORMS


def beyond_safe_set(tree: ast.expr, columns: Collection[str]) -> str | None:
    """Find the first piece of code outside the safe set. It will be given the `columns`."""
    found = next(_Check(columns, local_names(tree)).beyond(tree, is_inner=False), None)
    return ast.unparse(found) if found else None


def local_names(tree: ast.AST) -> set[str]:
    """Collect the names that lambdas and comprehensions give to their values."""
    return {
        node.arg if isinstance(node, ast.arg) else node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.arg) or (isinstance(node, ast.Name) and type(node.ctx) is ast.Store)
    }


class _Check:
    def __init__(self, columns: Collection[str], local: Collection[str]) -> None:
        self.columns, self.local = columns, local

    def beyond(self, node: ast.AST, is_inner: bool) -> Iterator[ast.AST]:
        """Find code beyond the safe set.

        `is_inner` is for the body of a lambda or comprehension, which sees no columns.
        """
        children = list(ast.iter_child_nodes(node))
        match node:
            case ast.Name() | ast.Attribute() if self.is_listed(node):
                return
            case ast.Name(id=name) | ast.arg(arg=name):
                is_safe = self.is_value(name, is_inner)
            case ast.Attribute(value=owner, attr=name):
                # Name np.savetxt whole, and not just np.
                is_safe = name in safe_names.ATTRIBUTES and self.dotted(owner) != "np"
            case ast.Subscript(value=owner, slice=ast.Tuple() | ast.Slice() as pieces) if (
                self.dotted(owner) in safe_names.JOINERS
            ):
                is_safe, children = True, [pieces]
            case ast.Call(func=function):
                yield from self.beyond_in_call(node, is_inner)
                is_safe, children = True, [c for c in children if c is not function]
            case ast.keyword(arg=name):
                is_safe = bool(name) and not _is_refused(node)
            case ast.ListComp() | ast.SetComp() | ast.DictComp() | ast.GeneratorExp():
                first = node.generators[0]
                yield from self.beyond(first.iter, is_inner)
                others = (child for child in children if child is not first)
                is_safe, children = True, [first.target, *first.ifs, *others]
            case _:
                is_safe = isinstance(node, (*_PLAIN_SYNTAX, ast.Lambda))
        if not is_safe or (isinstance(getattr(node, "ctx", None), ast.Store) and _is_place(node)):
            yield node
        for child in children:
            yield from self.beyond(child, is_inner or isinstance(node, _SCOPES))

    def beyond_in_call(self, call: ast.Call, is_inner: bool) -> Iterator[ast.AST]:
        function, given = call.func, len(call.args)
        match function:
            case ast.Name(id=name) if name in _FUNCTIONS:
                # The builtins max and round share only their names with NumPy's.
                given *= name in safe_names.TRANSFORMS
            case ast.Attribute(value=owner, attr=name) if name in safe_names.APPLYING:
                if given != 1 or not self.is_function(call.args[0]):
                    yield call
                yield from self.beyond(owner, is_inner)
            case ast.Attribute(attr=name):
                yield from self.beyond(function, is_inner)
                is_method = not self.is_listed(function)
                # A Series has many methods with a ufunc's name, and none takes an output.
                given = (given + is_method) * (not is_method or name not in safe_names.UFUNCS)
            case ast.Call(func=maker) if self.dotted(maker) in safe_names.FUNCTION_MAKERS:
                yield from self.beyond(function, is_inner)
                return
            case _:
                yield function
                return
        if given > safe_names.MOST_ARGUMENTS.get(name, given):
            yield call

    def is_value(self, name: str, is_inner: bool) -> bool:
        if name in self.columns and not is_inner:
            return True
        # Formulaic also evaluates pieces of a lambda outside it, where its names mean other things.
        is_taken = hasattr(builtins, name) or name.startswith("_") or name in ("np", "contr")
        return name in self.local and not is_taken

    def is_function(self, node: ast.AST) -> bool:
        return isinstance(node, ast.Lambda) or self.is_listed(node)

    def is_listed(self, node: ast.AST) -> bool:
        name = self.dotted(node)
        return name in safe_names.DOTTED or name in _FUNCTIONS

    def dotted(self, node: ast.AST) -> str | None:
        """A name such as np.log, unless a column or a local name hides its first word."""
        match node:
            case ast.Name(id=name) if name not in self.columns and name not in self.local:
                return name
            case ast.Attribute(value=owner, attr=name) if start := self.dotted(owner):
                return f"{start}.{name}"
        return None


def _is_place(node: ast.AST) -> bool:
    """Whether assigning to it, as a comprehension can, would change some other value."""
    return isinstance(node, ast.Attribute | ast.Subscript)


def _is_refused(keyword: ast.keyword) -> bool:
    name = str(keyword.arg)
    if name == "copy":
        return ast.unparse(keyword.value) != "True"
    return name.startswith("_") or name in safe_names.REFUSED_KEYWORDS
