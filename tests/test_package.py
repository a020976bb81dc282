"""The rules of the layout, read from the source."""

import ast
import inspect
import re
import traceback
from graphlib import TopologicalSorter
from pathlib import Path

import jedi
import pytest

import mpsltpq as lt
from mpsltpq.records.declaration import all_declared
from mpsltpq.tensor import update

PACKAGE = Path(lt.__file__).parent
LEVELS = [
    ["tensor", "tables"],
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
OPTIONS = [
    *("method", "samples", "seed", "weights", "workers", "progress", "checkpoint", "executor"),
    *("shard", "target_error", "max_samples", "accuracy", "time_limit"),
]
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
def test_a_study_declares_and_describes_every_option(name):
    study = getattr(lt, name)
    written = ast.parse(inspect.getsource(study)).body[0]
    assert ast.unparse(written.returns) == "Result"
    assert set(OPTIONS) <= {argument.arg for argument in written.args.kwonlyargs}
    assert all(f"    {option} (" in study.__doc__ for option in OPTIONS)
    with pytest.raises(TypeError, match="sampels"):
        study(sampels=1)
    with pytest.raises(lt.InputError, match=f"{name} needs"):
        study(lt.models.xxz(4))


def test_an_editor_completes_every_keyword():
    script = jedi.Script("import mpsltpq\nmpsltpq.relax(", project=jedi.Project(PACKAGE.parent))
    offered = {each.name for each in script.complete()}
    assert {f"{name}=" for name in [*OPTIONS, "paired", "times", "temperature"]} <= offered


def test_six_files_lead_from_relax_to_the_update_of_a_bond(monkeypatch):
    stacks, split = [], update.split_state

    def recorded(*job):
        files = [Path(frame.filename) for frame in traceback.extract_stack()]
        stacks.append([path for path in files if path.is_relative_to(PACKAGE)])
        return split(*job)

    monkeypatch.setattr(update, "split_state", recorded)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # a compiled kernel would take the last place
    lt.relax(lt.models.xxz(4), lt.states.neel(4), [0.1], method=lt.MPS(), workers=1)
    path = list(dict.fromkeys(each.relative_to(PACKAGE).as_posix() for each in stacks[0]))
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert path == re.findall(r"^\d\. +(\S+\.py) ", page, re.MULTILINE)
    assert len(path) <= 6
