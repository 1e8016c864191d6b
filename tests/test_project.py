"""The project as a whole: its wheel, its import directions, and the examples in its docs."""

import ast
import re
import shutil
import subprocess
import sys
import zipfile
from collections import Counter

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


RAW_NAMES = {"plan_size", "column_names", "layout", "cells", "_recourse", "_plan"}
RAW_ENDINGS = ("_columns", "_solution.recourse", "first_stage.iloc", "first_stage.iat")
RAW_TABLES = re.compile(r"(first_stage\.(to_numpy\(\)|values)|\bform\.\w+)$")

MEDICAL_STUDIES = (
    "daily/",
    "reproduce/",
    *(f"studies/{name}.py" for name in ("daily", "equilibrium", "fairness")),
    *(f"figures/{name}.py" for name in ("hospitals", "medical")),
    *(f"report/{name}.py" for name in ("medical_sections", "outlook", "stock_tables")),
)


def indexes_a_raw_column(node):
    if isinstance(node, ast.Attribute):
        return node.attr in RAW_NAMES or ast.unparse(node).endswith(RAW_ENDINGS)
    return isinstance(node, ast.Subscript) and bool(RAW_TABLES.search(ast.unparse(node.value)))


def asks_for_a_kind_or_type(node):
    if isinstance(node, ast.Attribute):
        return node.attr in ("kinds", "rules")
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
        return bool(re.search(r"\w(Problem|Solution)\b", ast.unparse(node.args[1])))
    return isinstance(node, ast.Name) and node.id == "RULES"


def breaches(source, is_breach):
    return [f"{node.lineno}: {ast.unparse(node)}" for node in ast.walk(ast.parse(source)) if is_breach(node)]


def breaches_in_app(is_breach, exempt):
    files = {path.relative_to(ROOT / "app").as_posix(): path for path in (ROOT / "app").rglob("*.py")}
    return [
        f"{name}:{breach}"
        for name, path in files.items()
        if not name.startswith(exempt)
        for breach in breaches(path.read_text(encoding="utf-8"), is_breach)
    ]


def test_app_indexes_no_raw_column():
    assert not breaches_in_app(indexes_a_raw_column, ())


def test_only_the_medical_studies_ask_for_a_kind_of_supply_or_a_type_of_problem():
    assert not breaches_in_app(asks_for_a_kind_or_type, MEDICAL_STUDIES)


@pytest.mark.parametrize(
    ("is_breach", "line"),
    [
        (indexes_a_raw_column, "result.first_stage.to_numpy()[:3]"),
        (indexes_a_raw_column, "result._solution.recourse.take(columns)"),
        (indexes_a_raw_column, "result._recourse"),
        (indexes_a_raw_column, "problem.form.upper[0]"),
        (indexes_a_raw_column, "form.plan_size + 1"),
        (indexes_a_raw_column, "problem.plans.stock_columns"),
        (asks_for_a_kind_or_type, "isinstance(problem, MatrixProblem | MedicalProblem)"),
        (asks_for_a_kind_or_type, "case.kinds[j] == 'reusable'"),
    ],
)
def test_the_rules_for_app_notice_a_breach(is_breach, line):
    assert breaches(line, is_breach)


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for folder in ("app", *MAY_IMPORT)
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []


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
