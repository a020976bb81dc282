"""The rules of the layout, read from the source."""

import ast
import inspect
from graphlib import TopologicalSorter
from pathlib import Path

import jedi
import pytest

import mpsltpq as lt
from mpsltpq.records.declaration import all_declared
from mpsltpq.running.sampling import Options

PACKAGE = Path(lt.__file__).parent
LEVELS = [
    ["tensor"],
    ["model"],
    ["methods"],
    ["uncertainty", "records"],
    ["running"],
    ["equilibrium"],
    ["studies", "analysis", "scanning"],
    ["plot", "files"],
    ["cli"],
]
LEVEL = {name: level for level, names in enumerate(LEVELS) for name in names}
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
STUDIES = [name for name, declaration in all_declared().items() if declaration.plan]
# Public in all but their names: the methods of a named tuple, and two of Python's own functions.
NOT_OURS = {"_replace", "_asdict", "_getframe", "_exit"}


def imports(module):
    """The full path of each name that a module takes from the package, for type checking too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            yield from ((*source, alias.name) for alias in node.names)


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NOT_OURS


def test_imports_run_one_way():
    assert {module[0] for module in TREES if len(module) > 1} == set(LEVEL)
    for module in set(TREES) - {("__main__",)}:
        for target, *_ in imports(module):
            lower = LEVEL.get(target, -1) < LEVEL.get(module[0], 0)
            assert lower or target == module[0], f"{module} imports {target}"


def test_no_modules_import_each_other_in_a_cycle():
    graph = {m: {p if p in TREES else p[:-1] for p in imports(m)} & set(TREES) for m in TREES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_package_uses_a_private_member_of_another():
    """Stricter still: a private attribute is used only in the file that defines it."""
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {
            node.attr
            for node in attributes
            if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
        }
        assert {node.attr for node in attributes if is_private(node.attr)} <= defined, module
        for path in imports(module):
            if path[: len(module) - 1] != module[:-1] or len(path) > len(module) + 1:
                assert not any(map(is_private, path)), f"{module} imports {path}"
            assert not is_private(path[-1]), f"{module} imports {path}"


def test_every_public_name_resolves_and_is_documented():
    for name in set(lt.__all__) - {"__version__"}:
        assert getattr(lt, name).__doc__, name


def test_every_signature_is_short_enough_to_read():
    for module in (lt, lt.models, lt.profiles, lt.plot):
        for name in module.__all__:
            function = getattr(module, name)
            if callable(function) and not name.endswith(("Error", "Warning")):
                assert len(str(inspect.signature(function))) < 900, name


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_shows_every_option_and_refuses_a_mistyped_one(name):
    study = getattr(lt, name)
    for option in Options.__annotations__:
        assert option in inspect.signature(study).parameters
        assert f"    {option} (" in study.__doc__
    for typed, meant in (("sampels", "samples"), ("chian", "chain")):
        with pytest.raises(lt.InputError, match=f"no keyword '{typed}'. Did you mean '{meant}'"):
            study(**{typed: 1})


def test_a_notebook_completes_every_keyword():
    offered = {each.name for each in jedi.Interpreter("relax(", [{"relax": lt.relax}]).complete()}
    assert {f"{name}=" for name in [*Options.__annotations__, "paired", "times"]} <= offered
