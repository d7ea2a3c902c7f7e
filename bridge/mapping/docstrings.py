"""Finds the docstrings of a class's fields, which Python does not keep. Only the schema needs them."""

import ast
import inspect
import itertools
import textwrap


def field_docstrings(model: type) -> dict[str, str]:
    """By field, also for those that are inherited. A field that is declared again does not inherit its docstring."""
    found: dict[str, str] = {}
    for base in reversed(model.__mro__):
        declared = inspect.get_annotations(base)
        if declared and not base.__module__.startswith("pydantic."):
            found = {name: text for name, text in found.items() if name not in declared} | _own_docstrings(base)
    return found


def _own_docstrings(model: type) -> dict[str, str]:
    try:
        definition = ast.parse(textwrap.dedent(inspect.getsource(model))).body[0]
    except (OSError, TypeError, SyntaxError):  # it was installed without its source, or made by a program
        return {}
    assert isinstance(definition, ast.ClassDef)
    found = {}
    for pair in itertools.pairwise(definition.body):
        match pair:
            case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                found[name] = inspect.cleandoc(text)
    return found
