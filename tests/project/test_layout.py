"""The rules of the source tree that import-linter, which checks the layers, cannot see."""

import ast

from support import ROOT

SOURCES = [path for package in ("mdpnet_env", "agents/mdpnet_agents") for path in (ROOT / package).rglob("*.py")]


def test_only_the_top_packages_import_our_modules_by_string():
    """Elsewhere `import_module` is for users' code, so its argument is never written out."""
    found = []
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
                found += [path] * isinstance(node.args[0], ast.Constant | ast.JoinedStr | ast.BinOp)
    assert found == [ROOT / "agents/mdpnet_agents/__init__.py"]


def test_there_is_no_top_level_agents_package():
    assert not (ROOT / "agents" / "__init__.py").exists()
