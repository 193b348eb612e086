"""Rewrites a function's loops that end with `break`, so that a tracer can run them without choosing when they end."""

import ast
import inspect
import textwrap
from types import CodeType

EXITS = "_Exits"


def _is_break(lines: list[ast.stmt]) -> bool:
    return len(lines) == 1 and isinstance(lines[0], ast.Break)


def _assigned(loop: ast.For) -> list[str]:
    """The names that the loop binds, or whose entries it sets."""
    stores = [node for node in ast.walk(loop) if isinstance(getattr(node, "ctx", None), ast.Store)]
    targets = [node.value if isinstance(node, ast.Subscript) else node for node in stores]
    return sorted({node.id for node in targets if isinstance(node, ast.Name)})


class _Rewriter(ast.NodeTransformer):
    def visit_For(self, loop: ast.For) -> ast.For | list[ast.stmt]:
        self.generic_visit(loop)
        tests = [line for line in loop.body if isinstance(line, ast.If) and _is_break(line.orelse)]
        if not tests:
            return loop
        exits, names = f"_exits_{loop.lineno}", _assigned(loop)
        for line in tests:
            line.test = ast.parse(f"{exits}.stays({ast.unparse(line.test)}, locals())", mode="eval").body
        before = ast.parse(f"{exits} = {EXITS}({names})").body
        after = ast.parse(f"{', '.join(names)}, = {exits}.merged(locals())").body
        return [*before, loop, *after]


def with_exits(code: CodeType) -> CodeType:
    """The function's code, with each `for ...: if test: ... else: break` turned into

    exits = _Exits(names that the loop assigns)
    for ...: if exits.stays(test, locals()): ... else: break
    names = exits.merged(locals())
    """
    source = textwrap.indent(inspect.getsource(code), " ")
    if "break" not in source:
        return code
    # Under a header, since a comment may be indented less than the `def`.
    tree = ast.fix_missing_locations(_Rewriter().visit(ast.parse("if True:\n" + source)))
    return next(part for part in compile(tree, code.co_filename, "exec").co_consts if isinstance(part, CodeType))
