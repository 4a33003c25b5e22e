"""What a user installs: archives, and clean environments. `tox -e installs` runs this file.

pip gathers the libraries, under its own configuration. uv then fills each environment from that
folder by hard links, with no index, so no stranger's package named dfo-core can get in.
"""

import ast
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PACKAGES = sorted(path.parent.name for path in ROOT.glob("packages/*/pyproject.toml"))
CORE = "dfo-core"
# cvxpy loads ECOS, but does not install it.
LOADED_BY_NAME = {"dfo-qcqp": {"ecos"}}
LEFT_BY_RUNS = shutil.ignore_patterns("*.jsonl", "*.runs")
SOLVE = """
import sys
from solvers import ROWS

package = sys.argv[1]
assert __import__(package).__file__.startswith(sys.prefix)
rows = [row for row in ROWS if row.package == package and "accurate" in row.supports]
assert rows, "no row in solvers.py"
routes = [{}, {"subproblem": "cvxpy"}] if package == "dfo_qcqp" else [{}]
for row in rows:
    for route in routes:
        result = row(lambda x: (x[0] - 1) ** 2 + (x[1] + 0.5) ** 2, [0.0, 0.0], **route)
        assert result.success and abs(result.x - [1, -0.5]).max() < 1e-2, result
"""


def module_of(package):
    return package.replace("-", "_")


def settings(package):
    return tomllib.loads((ROOT / "packages" / package / "pyproject.toml").read_text("utf-8"))


def run(*command, cwd, status=0):
    """Runs without the variables that would point Python, git or uv somewhere else."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "GIT_", "UV_"))}
    done = subprocess.run(command, cwd=cwd, env=kept, capture_output=True, text=True, check=False)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stderr if status else done.stdout


def uv(*arguments, cwd):
    options = "--no-config", "--no-python-downloads", "--cache-dir", "cache"
    return run(sys.executable, "-m", "uv", *options, *arguments, cwd=cwd)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds the libraries' wheels, a git repository of the working tree, and our archives."""
    folder = tmp_path_factory.mktemp("installs").resolve()
    needs = {
        need
        for each in map(settings, PACKAGES)
        for need in each["project"]["dependencies"] + each["build-system"]["requires"]
        if not need.startswith("dfo-")
    }
    run(sys.executable, "-m", "pip", "wheel", "--wheel-dir", "libraries", *needs, cwd=folder)

    repository = folder / "repository"
    shutil.copytree(ROOT / "packages", repository / "packages")
    shutil.copy(ROOT / ".gitignore", repository)
    git = "git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"
    for command in (["init"], ["add", "."], ["commit", "--no-verify", "--message", "Snapshot"]):
        run(*git, *command, cwd=repository)

    # Asked for neither kind of archive, uv builds the sdist, and the wheel from the sdist.
    for package in PACKAGES:
        options = "--no-index", "--find-links", "libraries", "--python", sys.executable
        uv("build", *options, "--out-dir", "dist", repository / "packages" / package, cwd=folder)
    shutil.copy(ROOT / "shared-tests" / "solvers.py", folder)
    return folder


def archive(folder, package, suffix):
    (path,) = folder.glob(f"dist/{module_of(package)}-*{suffix}")
    return path


def from_wheel(folder, package):
    return archive(folder, package, ".whl")


def from_git(folder, package):
    return f"{package} @ git+{(folder / 'repository').as_uri()}#subdirectory=packages/{package}"


@pytest.mark.parametrize("package", PACKAGES)
def test_the_archives_hold_the_source_its_types_and_the_licence(folder, package):
    source = ROOT / "packages" / package / "src"
    kinds = ("*.py", "*.pyi", "*.js", "*.css")
    files = {path.relative_to(source).as_posix() for kind in kinds for path in source.rglob(kind)}
    files.add(f"{module_of(package)}/py.typed")
    release = f"{module_of(package)}-{settings(package)['project']['version']}"
    licence = (ROOT / "LICENSE").read_bytes()

    with tarfile.open(archive(folder, package, ".tar.gz")) as sdist:
        assert {f"{release}/src/{name}" for name in files} <= set(sdist.getnames())
        assert sdist.extractfile(f"{release}/LICENSE").read() == licence
    with zipfile.ZipFile(archive(folder, package, ".whl")) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == files
        assert wheel.read(f"{release}.dist-info/licenses/LICENSE") == licence


@pytest.mark.parametrize("origin", [from_wheel, from_git])
@pytest.mark.parametrize("package", [package for package in PACKAGES if package != CORE])
def test_a_solver_works_with_core_alone(folder, package, origin):
    environment = folder / "environment"
    python = environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    uv("venv", "--clear", "--python", sys.executable, environment, cwd=folder)
    options = "--no-index", "--find-links", "libraries", "--python", python
    uv("pip", "install", *options, origin(folder, CORE), origin(folder, package), cwd=folder)

    listing = json.loads(uv("pip", "list", "--format", "json", "--python", python, cwd=folder))
    installed = {entry["name"] for entry in listing}
    assert {name for name in installed if name.startswith("dfo-")} == {CORE, package}
    assert ("cvxpy" in installed) == (package == "dfo-qcqp")
    assert package == "dfo-qcqp" or not installed & {"ecos", "openmdao", "optuna"}
    # The environments have one path, so with this cache SciPy is compiled only once.
    run(python, "-X", "pycache_prefix=bytecode", "-c", SOLVE, module_of(package), cwd=folder)
    if package == "dfo-directsearch":
        check_the_command(folder, environment, origin)


def check_the_command(folder, environment, origin):
    """It finds its solver, and the command that it gives for a missing one works."""
    study = folder / origin.__name__ / "heat_sink.toml"
    shutil.copytree(ROOT / "docs" / "examples" / "heat_sink", study.parent, ignore=LEFT_BY_RUNS)
    dfo = "env", "PYTHONPYCACHEPREFIX=bytecode", environment / "bin" / "dfo"
    found = json.loads(run(*dfo, "run", study, "--maxfev", "3", "--json", cwd=folder))
    assert (found["nfev"], found["maxcv"], list(found["x"])[:1]) == (3, 0, ["fins"])
    assert f"mass = {found['fun']:.10g} and is feasible" in run(*dfo, "report", study, cwd=folder)

    refusal = run(*dfo, "check", study, "--solver", "log_dfl", cwd=folder, status=2)
    python, *pip, need = shlex.split(refusal.partition("Install it with: ")[2])
    assert pip == ["-m", "pip", "install"]
    options = "--no-index", "--find-links", "libraries", "--python", python
    uv("pip", "install", *options, need, cwd=folder)
    assert "Wrote sink.txt" in run(*dfo, "check", study, "--solver", "log_dfl", cwd=folder)


def test_the_shell_commands_of_the_docs_run(folder):
    """In order, in the environment that the README makes. Its test command is what CI runs."""
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    text = "".join(page.read_text("utf-8") for page in pages)
    first, test_command, *others = re.findall(r"^```sh\n(.*?)^```", text, re.M | re.S)
    assert test_command in (ROOT / ".ci" / "run").read_text("utf-8")
    clone = folder / "repository"
    shutil.copytree(ROOT / "docs" / "examples", clone / "docs" / "examples", ignore=LEFT_BY_RUNS)
    # The second variable is pip's way to say --no-compile.
    offline = f"export PIP_NO_INDEX=1 PIP_COMPILE=0 PIP_FIND_LINKS='{folder / 'libraries'}'"
    run(
        "sh",
        "-ec",
        "\n".join([offline, first.strip() + " || exit", ". .venv/bin/activate", *others]),
        cwd=clone,
    )


def imported(package):
    for path in (ROOT / "packages" / package / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                yield node.module.partition(".")[0]


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_declares_exactly_what_it_imports(package):
    project = settings(package)["project"]
    groups = [project["dependencies"], *project.get("optional-dependencies", {}).values()]
    declared = {module_of(Requirement(need).name) for group in groups for need in group}
    used = set(imported(package)) - {*sys.stdlib_module_names, "_typeshed", module_of(package)}
    assert declared == used | LOADED_BY_NAME.get(package, set())


@pytest.mark.parametrize("package", PACKAGES)
def test_the_oldest_environment_pins_each_declared_minimum(package):
    project = settings(package)["project"]
    groups = [project["dependencies"], *project.get("optional-dependencies", {}).values()]
    needs = {need for group in groups for need in group if not need.startswith("dfo-")}
    lines = {line.strip() for line in (ROOT / "tox.ini").read_text("utf-8").splitlines()}
    assert {f"oldest: {need.partition(';')[0].replace('>=', '==')}" for need in needs} <= lines
