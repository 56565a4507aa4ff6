"""A hash of what a module does. Comments, docstrings and the version of Python leave it alone.

`ast.dump` and `ast.unparse` will not do, as their text differs from one Python to the next.
"""

from __future__ import annotations

import ast
import hashlib


def syntax_hash(tree: ast.AST) -> str:
    return hashlib.sha256(_text(tree).encode()).hexdigest()[:16]


def _text(part: object) -> str:
    if isinstance(part, ast.Constant):
        return ascii(part.value)
    if isinstance(part, ast.JoinedStr):
        return f"f({_f_string_text(part)})"
    if isinstance(part, ast.AST):
        # A newer Python adds fields, which are empty in code that an older one can run.
        fields = [(name, value) for name, value in ast.iter_fields(part) if value not in (None, [])]
        texts = sorted(f"{name}={_text(value)}" for name, value in fields)
        return f"{type(part).__name__}({','.join(texts)})"
    if isinstance(part, list):
        return f"[{','.join(_text(item) for item in part if not _is_docstring(item))}]"
    return ascii(part)


def _f_string_text(string: ast.JoinedStr) -> str:
    """Each Python cuts the literal text into other pieces, some empty, so those are joined."""
    texts, literal = [], ""
    for piece in string.values:
        if isinstance(piece, ast.Constant):
            literal += str(piece.value)
        else:
            texts += [ascii(literal), _text(piece)]
            literal = ""
    return ",".join([*texts, ascii(literal)])


def _is_docstring(part: object) -> bool:
    return isinstance(part, ast.Expr) and isinstance(part.value, ast.Constant)
