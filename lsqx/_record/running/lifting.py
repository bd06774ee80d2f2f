"""Making each `if` of a function a function of its own, which can then be run both ways by itself.

    if test:                      def branch():
        y = a            becomes      nonlocal y
                                      if test:
                                          y = a
                                  both_ways(branch)()

The statement is unchanged, so the function means what it did. Its source is used only if it compiles to the very code
that is running.
"""

import ast
import copy
import functools
import linecache
import types
import warnings
from collections.abc import Iterator
from typing import Any

BOTH_WAYS = "both ways"  # a global that no program can spell
_BRANCH, _OUTER = "<if>", "<closure>"
_SCOPES = (ast.FunctionDef, ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
# These leave the statement, or bind names in ways of their own.
_UNMOVABLE = (ast.Return, ast.Break, ast.Continue, ast.Yield, ast.YieldFrom, ast.Await, ast.NamedExpr, ast.Try)
_UNMOVABLE += (ast.FunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom, ast.Match, ast.AnnAssign, ast.Nonlocal)  # type: ignore[assignment]
_READ_THE_FRAME = ("super", "locals", "vars", "eval", "exec")


def lifted(code: types.CodeType) -> types.CodeType:
    """Or the code itself, if its source is not at hand."""
    return _lifted(code, code.co_filename)


@functools.lru_cache(maxsize=256)
def _lifted(code: types.CodeType, file: str) -> types.CodeType:
    module = _parsed("".join(linecache.getlines(file)), file)
    if module is None:
        return code
    tree, compiled = module
    for node in ast.walk(tree):
        if not isinstance(node, ast.FunctionDef | ast.Lambda) or not _spans(node, code) or not _can_be_lifted(node):
            continue
        alone = _compiled(node, code)
        # A file is compiled whole, and a notebook's cell a statement at a time.
        if (code in compiled or alone.replace(co_flags=code.co_flags) == code) and _names(alone) == _names(code):
            made = _compiled(_Lifter().function(copy.deepcopy(node)), code)
            return made.replace(co_qualname=code.co_qualname)
    return code


@functools.lru_cache(maxsize=8)
def _parsed(source: str, file: str) -> tuple[ast.Module, set[types.CodeType]] | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            return tree, set(_all_code(compile(tree, file, "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):
        return None


def _all_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _all_code(constant)


def _spans(node: Any, code: types.CodeType) -> bool:
    if min(item.lineno for item in (node, *getattr(node, "decorator_list", ()))) != code.co_firstlineno:
        return False
    starts = [(line, column) for line, _, column, end in code.co_positions() if end]
    return all((node.lineno, node.col_offset) <= start <= (node.end_lineno, node.end_col_offset) for start in starts)


def _names(code: types.CodeType) -> object:
    """They tell a lambda from one inside it, and show a name that a class has mangled."""
    return code.co_name, set(code.co_names), code.co_varnames, code.co_freevars


def _compiled(node: Any, like: types.CodeType) -> types.CodeType:
    """Inside a function that gives it its free variables, and without what is worked out where it is defined."""
    node = copy.copy(node)
    node.args = copy.copy(node.args)
    node.args.defaults, node.args.kw_defaults = [], [None] * len(node.args.kw_defaults)
    outer: Any = ast.parse(f"def outer({', '.join(like.co_freevars)}): pass").body[0]
    is_global = isinstance(node, ast.FunctionDef) and node.name not in like.co_freevars
    outer.name, outer.body = _OUTER, [ast.Global([node.name])] if is_global else []
    outer.body.append(node if isinstance(node, ast.FunctionDef) else ast.Expr(node))
    module = compile(ast.fix_missing_locations(ast.Module([outer], [])), like.co_filename, "exec", dont_inherit=True)
    closure = next(code for code in _all_code(module) if code.co_name == _OUTER)
    return [code for code in closure.co_consts if isinstance(code, types.CodeType)][-1]


def _can_be_lifted(node: ast.AST) -> bool:
    return not any(isinstance(item, ast.Global | ast.ClassDef | ast.AsyncFunctionDef) for item in ast.walk(node))


def _can_move(node: ast.AST) -> bool:
    return not any(
        isinstance(item, _UNMOVABLE) or (isinstance(item, ast.Name) and item.id in _READ_THE_FRAME)
        for item in ast.walk(node)
    )


def _assigned(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
        yield node.id
    for child in () if isinstance(node, _SCOPES) else ast.iter_child_nodes(node):
        yield from _assigned(child)


def _both_ways(function: ast.expr) -> ast.Call:
    return ast.Call(ast.Call(ast.Name(BOTH_WAYS, ast.Load()), [function], []), [], [])


class _Lifter(ast.NodeTransformer):
    def function(self, node: Any) -> Any:
        names = [] if isinstance(node, ast.Lambda) else sorted({n for line in node.body for n in _assigned(line)})
        self.generic_visit(node)
        # They stay this function's own variables, though only the branches may set them.
        if names:
            targets: list[ast.expr] = [ast.Name(name, ast.Store()) for name in names]
            node.body.append(ast.If(ast.Constant(False), [ast.Assign(targets, ast.Constant(None))], []))
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.FunctionDef:
        node.decorator_list.append(ast.Name(BOTH_WAYS, ast.Load()))
        return self.function(node)

    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        can_move, inner = _can_move(node), ast.parse("lambda: 0", mode="eval").body
        inner.body = self.generic_visit(node)  # type: ignore[attr-defined]
        return ast.copy_location(_both_ways(ast.copy_location(inner, node)), node) if can_move else node

    def visit_If(self, node: ast.If) -> Any:
        can_move, names = _can_move(node), sorted(set(_assigned(node)))
        self.generic_visit(node)
        if not can_move:
            return node
        branch: Any = ast.parse("def branch(): pass").body[0]
        branch.name, branch.body = _BRANCH, [*[ast.Nonlocal(names)] * bool(names), node]
        run = ast.Expr(_both_ways(ast.Name(_BRANCH, ast.Load())))
        return [ast.copy_location(branch, node), ast.copy_location(run, node)]
