"""Rules of the source that import-linter cannot hold."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import bayes_dlm as dlm
from bayes_dlm.solvers.solver import Solver

PACKAGE = Path(dlm.__file__).parent
TREES = {str(file.relative_to(PACKAGE)): ast.parse(file.read_text("utf-8")) for file in sorted(PACKAGE.rglob("*.py"))}
OF_NAMED_TUPLES = {"_asdict", "_fields", "_replace"}


def nodes(kind, among=TREES):
    return [(name, node) for name in among for node in ast.walk(TREES[name]) if isinstance(node, kind)]


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in OF_NAMED_TUPLES


def test_no_module_reads_anothers_private_attributes():
    strays = []
    for module in TREES:
        own = {node.name for _, node in nodes(ast.FunctionDef, [module])}
        own |= {node.attr for _, node in nodes(ast.Attribute, [module]) if isinstance(node.ctx, ast.Store)}
        own |= {ast.unparse(node.target) for _, node in nodes(ast.AnnAssign, [module])}
        for _, node in nodes(ast.Attribute, [module]):
            owner = ast.unparse(node.value)
            inherited = owner in ("self", "cls", "sys") or owner.startswith("super(")
            if is_private(node.attr) and not inherited and node.attr not in own:
                strays.append(f"{module}: {ast.unparse(node)}")
    assert strays == []


def test_only_pymc_and_the_plots_are_imported_late():
    late = {
        f"{node.module}.{alias.name}"
        for _, function in nodes(ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("bayes_dlm")
        for alias in node.names
    }
    lazy = ("plots", "inference.adoption", "inference.graph", "inference.priors", "inference.sampling")
    assert [name for name in late if not name.removeprefix("bayes_dlm.").startswith(lazy)] == []


def test_all_code_that_is_cached_lies_where_the_hash_covers_it():
    compilers = {"kernel", "loop", "helper", "inline", "register_jitable"}
    users = {module for module, node in nodes(ast.ImportFrom) if compilers & {alias.name for alias in node.names}}
    assert {Path(module).parts[0] for module in users} == {"kalman"}


def test_only_the_private_route_imports_the_private_parts_of_numba():
    route = {f"bayes_dlm.kalman.compiling.{name}" for name in ("private_route", "compiler", "linking")}
    imports = [(module, node.module) for module, node in nodes(ast.ImportFrom)]
    imports += [(module, alias.name) for module, node in nodes(ast.Import) for alias in node.names]
    imports += [(module, "numba.core") for module, node in nodes(ast.Attribute) if ast.unparse(node) == "numba.core"]
    is_public = {"numba", "numba.extending"}.__contains__
    users = {module for module, name in imports if name in route or (name.startswith("numba") and not is_public(name))}
    assert {f"bayes_dlm.{'.'.join(Path(module).with_suffix('').parts)}" for module in users} == route


def test_a_solver_has_few_methods():
    assert len([name for name in dir(Solver) if not name.startswith("_")]) <= 15


def test_no_solver_has_a_method_that_it_cannot_serve():
    solvers = [module for module in TREES if Path(module).parts[0] == "solvers"]
    assert [module for module, node in nodes(ast.Name, solvers) if node.id == "NotImplementedError"] == []


def test_there_is_no_import_circle():
    """Imports count wherever they are: under TYPE_CHECKING, and inside functions."""
    names = {
        file: ".".join(("bayes_dlm", *Path(file).with_suffix("").parts)).removesuffix(".__init__") for file in TREES
    }
    imports = {name: set() for name in names.values()}
    for file, node in nodes(ast.Import):
        imports[names[file]] |= {alias.name for alias in node.names}
    for file, node in nodes(ast.ImportFrom):
        assert not node.level, f"{file} has a relative import"
        members = (f"{node.module}.{alias.name}" for alias in node.names)
        imports[names[file]] |= {member if member in imports else node.module for member in members}
    TopologicalSorter(imports).prepare()  # its error names the circle
