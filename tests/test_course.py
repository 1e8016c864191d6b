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
LESSONS = sorted(path.name for path in COURSE.glob("[0-9]*.py"))

# One process serves a lesson and its solutions, since starting epistock takes as long as most solutions do.
RUN_BOTH = """
import os, runpy, sys
runpy.run_path(sys.argv[1], run_name="__main__")
os.chdir("solutions")
runpy.run_path(sys.argv[1], run_name="__main__")
"""


@pytest.mark.parametrize("name", LESSONS)
def test_the_lesson_and_its_solutions_hold(name, tmp_path):
    folder = shutil.copytree(COURSE, tmp_path / "course")
    for script in (folder / name, folder / "solutions" / name):
        assert re.search(r"^ *assert ", script.read_text(encoding="utf-8"), re.MULTILINE)
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", RUN_BOTH, name]
    environment = {**os.environ, "MPLBACKEND": "Agg"}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=False, timeout=300
    )
    assert done.returncode == 0, done.stderr


def test_every_lesson_is_in_the_outline_and_every_exercise_is_answered():
    assert len(LESSONS) == 11
    assert re.findall(r"\]\((\d\w+\.py)\)", (COURSE / "README.md").read_text(encoding="utf-8")) == LESSONS
    for name in LESSONS:
        exercises = (COURSE / name).read_text(encoding="utf-8").split("# ## Exercises")[1]
        answers = (COURSE / "solutions" / name).read_text(encoding="utf-8")
        asked = re.findall(r"^# (\d)\. ", exercises, re.MULTILINE)
        assert asked and asked == re.findall(r"^# \*\*(\d)\.\*\*", answers, re.MULTILINE)
