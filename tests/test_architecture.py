"""Imports point one way."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = {"cli": 5, "__main__": 5, "study": 4, "rl": 3, "evaluation": 2, "recording": 2}
HEAVY = {"torch", "stable_baselines3", "sb3_contrib"}


def layer(module):
    package, _, rest = module.partition(".")
    return LAYERS.get(rest.partition(".")[0], 1) if package == "mdpnet_agents" else 0


def imports():
    """(importer, imported) for every import statement, those inside functions included."""
    for top, package in ((ROOT, "mdpnet_env"), (ROOT / "agents", "mdpnet_agents")):
        for path in (top / package).rglob("*.py"):
            module = ".".join(path.relative_to(top).with_suffix("").parts)
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import):
                    yield from ((module, alias.name) for alias in node.names)
                elif isinstance(node, ast.ImportFrom):
                    assert node.level == 0, f"{module} has a relative import, which this test cannot follow"
                    yield from ((module, f"{node.module}.{alias.name}") for alias in node.names)


def test_no_layer_imports_from_one_above():
    pairs = [pair for pair in imports() if pair[0] != "mdpnet_agents.__init__"]  # It exports from every layer.
    assert {(layer(importer), layer(imported)) for importer, imported in pairs} >= {(5, 4), (4, 2), (2, 1), (1, 0)}
    assert [pair for pair in pairs if layer(pair[0]) < layer(pair[1])] == []


def test_only_the_rl_layer_imports_torch():
    assert {layer(importer) for importer, imported in imports() if imported.partition(".")[0] in HEAVY} == {3}


def test_there_is_no_top_level_agents_package():
    assert not (ROOT / "agents" / "__init__.py").exists()
