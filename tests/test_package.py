import ast
from pathlib import Path

import mpsltpq as lt

PACKAGE = Path(lt.__file__).parent
LEVELS = [
    ["model", "tensor"],
    ["methods"],
    ["sampling"],
    ["studies", "analysis"],
    ["plot", "files"],
    ["cli"],
]
LEVEL = {name: level for level, names in enumerate(LEVELS) for name in names}


def test_imports_run_one_way():
    for path in PACKAGE.glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                target = (node.module or node.names[0].name).split(".")[0]
                assert LEVEL.get(target, -1) < LEVEL[path.parent.name], f"{path} imports {target}"


def test_every_public_name_resolves_and_is_documented():
    for name in set(lt.__all__) - {"__version__"}:
        assert getattr(lt, name).__doc__, name
