"""What the layers in pyproject.toml cannot see: circles within one, and the package's own top."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import ase_cgcnn

ROOT = Path(ase_cgcnn.__file__).parent
FILES = {
    ".".join(("ase_cgcnn", *path.relative_to(ROOT).with_suffix("").parts)): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imported(node):
    """The modules that are imported under this node, but for those of annotations alone."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        inner = (f"{node.module}.{alias.name}" for alias in node.names)
        yield from (name if name in FILES else node.module for name in inner)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


def test_imports_make_no_circle_and_none_reaches_up_to_the_package():
    graph = {name: set(imported(ast.parse(path.read_bytes()))) for name, path in FILES.items()}
    assert "ase_cgcnn.io.text" in graph["ase_cgcnn.io.contents"]
    assert [name for name in graph if "ase_cgcnn" in graph[name]] == []
    TopologicalSorter(graph).prepare()  # raises with the circle
