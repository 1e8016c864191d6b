"""The project as a whole: its wheel, its import directions, and the examples in its docs."""

import ast
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
from fresh_process import run_script

import epistock
from epistock.cli import COMMANDS
from support import ROOT

MAY_IMPORT = {
    "model": {"model"},
    "data": {"model", "data"},
    "solvers": {"model", "solvers"},
    "benchmarks": {"model", "data", "solvers", "benchmarks"},
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_import_directions(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    package, part, *_ = f"{prefix}{alias.name}.".split(".")
                    assert package != "epistock" or part in MAY_IMPORT[folder], (
                        f"{path} imports {prefix}{alias.name}"
                    )


def test_no_solver_but_phm_imports_the_medical_model():
    for path in (ROOT / "solvers").rglob("*.py"):
        assert path.parent.name == "phm" or "model.medical" not in path.read_text(encoding="utf-8"), path


def test_only_the_highs_package_drives_the_highs_object():
    for folder in ("app", *MAY_IMPORT):
        for path in set((ROOT / folder).rglob("*.py")) - set((ROOT / "solvers" / "highs").glob("*.py")):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                assert not (isinstance(node, ast.Attribute) and node.attr == "highs"), f"{path} uses Lp.highs"
                if isinstance(node, ast.Import | ast.ImportFrom):
                    names = [f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names]
                    assert not re.search(r"highspy|highs\.session", " ".join(names)), (
                        f"{path} imports {names}"
                    )


def test_the_wheel_holds_every_module_and_data_file(tmp_path):
    source, expected = tmp_path / "source", set()
    for folder in ("app", *MAY_IMPORT):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__", "results")
        )
        files = (
            path.relative_to(source).as_posix() for path in (source / folder).rglob("*") if path.is_file()
        )
        expected |= {f"epistock/{name.removeprefix('app/')}" for name in files}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page)), encoding="utf-8")
    assert run_script(tmp_path / "example.py") == 0, (tmp_path / "stderr.txt").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_page_has_every_command_and_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert not [name for name in (*epistock.__all__, *COMMANDS) if f"`{name}" not in text]
    assert all(getattr(epistock, name) for name in epistock.__all__)


def test_the_table_of_solvers_follows_their_declarations():
    text = (ROOT / "docs" / "solvers.md").read_text(encoding="utf-8")
    for name, backend in epistock.backends().items():
        words = dict.fromkeys(backend.handles, "yes") | dict.fromkeys(backend.may_handle, "if a network")
        marks = [words.get(feature, "no") for feature in epistock.Feature]
        assert f"| `{name}` | {' | '.join(marks)} | {'yes' if backend.uses_mpi else 'no'} |" in text
