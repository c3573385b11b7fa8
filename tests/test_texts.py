"""A script may print the package's texts in any code page, as redirected output on Windows does."""

import ast
import re

from tests.helpers import PACKAGE

# Pictures, reports in UTF-8, and what only the command line prints, which spells such letters out.
ONLY_ERRORS = ("plot/", "report/", "study/demo.py", "cli/")
# Unlike the patterns for users' files, which have such letters too.
PROSE = re.compile(r"[a-z]{2,} [a-z]{2,} [a-z]{2,}")


def texts(top):
    """The string constants under a node, but for docstrings and regular expressions."""
    nodes = list(ast.walk(top))
    unprinted = {node.value for node in nodes if isinstance(node, ast.Expr)}
    calls = (node for node in nodes if isinstance(node, ast.Call))
    unprinted |= {call.args[0] for call in calls if ast.unparse(call.func) == "re.compile"}
    constants = (node for node in nodes if isinstance(node, ast.Constant))
    return [node for node in constants if isinstance(node.value, str) and node not in unprinted]


def test_what_the_package_may_print_is_ascii():
    found = []
    for path in PACKAGE.rglob("*.py"):
        name, tree = path.relative_to(PACKAGE).as_posix(), ast.parse(path.read_text("utf-8"))
        errors = [node for node in ast.walk(tree) if isinstance(node, ast.Raise)]
        tops = errors if name.startswith(ONLY_ERRORS) else [tree]
        others = [text for top in tops for text in texts(top) if not text.value.isascii()]
        if name.startswith("formats/"):
            others = [text for text in others if PROSE.search(text.value)]
        found += [f"{name}:{text.lineno}" for text in others]
    assert not found
