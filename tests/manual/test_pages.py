"""The manual's examples run as they stand, and its links lead somewhere."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from tests.postgres import postgres
from tests.processes import BIN

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / page).read_text())


def output_of(language, code):
    if language == "python":
        return exec(code, {})
    path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", code], capture_output=True, text=True, env=os.environ | {"PATH": path}
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_tutorial_runs_and_postgres_finds_what_hch_finds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with postgres() as psql:
        for language, code in blocks("docs/tutorial.md"):
            if language == "sql":
                found = psql(code)
            elif language != "text":
                printed = output_of(language, code)
    own = [line.split() for line in printed.splitlines()[1:]]
    assert [int(distance) for _, distance in found] == [int(hit[3]) for hit in own]
    assert len(found) == 5


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, code in blocks(page):
        if not code.startswith("make"):
            output_of(language, code.replace(". .venv/bin/activate", ""))
    assert list(tmp_path.glob("runs/*/model.npz"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], (
                name
            )
