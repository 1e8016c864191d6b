"""The lessons and solutions assert their own numbers, so running them checks the text."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
COURSE = DOCS / "course"
LESSONS = sorted(path.name for path in COURSE.glob("0*.py"))


def run(name, tmp_path):
    script = shutil.copytree(COURSE, tmp_path / "course") / name
    assert "\nassert " in script.read_text(encoding="utf-8")
    command = [sys.executable, "-W", "error::RuntimeWarning", script.name]
    environment = {**os.environ, "MPLBACKEND": "Agg"}
    done = subprocess.run(
        command, cwd=script.parent, env=environment, capture_output=True, text=True, check=False, timeout=300
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", LESSONS)
def test_the_lesson_runs(name, tmp_path):
    run(name, tmp_path)


@pytest.mark.parametrize("name", LESSONS)
def test_the_solutions_hold(name, tmp_path):
    run(f"solutions/{name}", tmp_path)


def test_every_lesson_is_in_the_outline_and_every_exercise_is_answered():
    assert len(LESSONS) == 7
    assert re.findall(r"\]\((0\w+\.py)\)", (COURSE / "README.md").read_text(encoding="utf-8")) == LESSONS
    for name in LESSONS:
        exercises = (COURSE / name).read_text(encoding="utf-8").split("# ## Exercises")[1]
        answers = (COURSE / "solutions" / name).read_text(encoding="utf-8")
        asked = re.findall(r"^# (\d)\. ", exercises, re.MULTILINE)
        assert asked and asked == re.findall(r"^# \*\*(\d)\.\*\*", answers, re.MULTILINE)
