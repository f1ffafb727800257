"""The manual's examples run as they stand, and its links lead somewhere."""

import json
import os
import re
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

from hch import open_run
from tests.flows.servers import prefect_settings
from tests.postgres import postgres
from tests.processes import BIN, free_port, listening, running, wait_until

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


@pytest.fixture
def sentence_model():
    from huggingface_hub import hf_hub_download

    try:
        for name in ("tokenizer.json", "onnx/model_quantized.onnx"):
            hf_hub_download("Xenova/all-MiniLM-L6-v2", name)
    except OSError as error:
        pytest.skip(f"the tutorial's model cannot be had: {error}")


def serve(stack, code, port, is_ready):
    """What the tutorial leaves running in another terminal."""
    program, *arguments = shlex.split(code.replace("\\\n", ""))
    stack.enter_context(running(program, *arguments))
    wait_until(lambda: listening(port) and is_ready(), every=0.2)


@pytest.mark.slow
def test_the_tutorial_picks_up_a_file_refuses_a_short_source_and_rolls_back(
    sentence_model, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    prefect, service, printed = free_port(), free_port(), []
    for name, value in (
        prefect_settings(tmp_path / "home") | {"PREFECT_SERVER_API_PORT": str(prefect)}
    ).items():
        monkeypatch.setenv(name, value)
    deployment = f"http://127.0.0.1:{prefect}/api/deployments/name/hch/sync"
    with ExitStack() as stack:
        for language, written in blocks("docs/tutorial.md"):
            code = written.replace("4200", str(prefect)).replace("8000", str(service))
            if file := re.match(r"# (\w+\.py)\n", code):
                Path(file[1]).write_text(code)
            elif code.startswith("hch serve"):
                serve(stack, code, prefect, lambda: httpx.get(deployment, timeout=60).is_success)
            elif code.startswith("uvicorn"):
                serve(stack, code, service, lambda: True)
            elif language == "sql":
                found = stack.enter_context(postgres())(code)
            else:
                printed.append(output_of(language, code))
    answers = [json.loads(text.splitlines()[-1]) for text in printed if text and text.endswith("}")]
    before, new, after, rolled_back = answers
    assert next(iter(before)) == "shutil.rmtree" not in after
    assert "gzip.decompress" in new
    assert [name.partition(".")[0] for name in after] == ["shutil"] * 3
    assert printed[-4].endswith("refused\n")
    assert rolled_back == after
    assert '"os.rmdir"' in printed[-3]
    assert "as version 5" in printed[-3]
    assert len(list(tmp_path.glob("runs/live/*/run.json"))) == 1
    own = [line.split() for line in printed[-1].splitlines()[-5:]]
    assert [int(distance) for _, distance in found] == [int(hit[3]) for hit in own]


@pytest.mark.slow
def test_sentences_become_a_clean_corpus_whose_leaks_are_listed(sentence_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, code in [blocks("docs/tutorial.md")[0], *blocks("docs/duplicates.md")]:
        if file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code)
        else:
            output_of(language, code)
    corpus, test = (pd.read_parquet(f"{part}.parquet").set_index("id") for part in ("corpus", "test"))
    kept = corpus.loc[open_run("runs/corpus").ids.tolist()]
    found = pd.read_csv("duplicates.csv")
    assert set(corpus.index) - set(kept.index) == set(found.id[~found.keep]) != set()
    own, others = np.stack(kept.embedding), np.stack(test.embedding)
    assert pdist(own, "cosine").min() > 0.05
    leaking = kept.index[cdist(own, others, "cosine").min(axis=1) <= 0.05]
    assert pd.read_csv("leaks.csv").id.tolist() == leaking.tolist() != []
    assert Path("distances.png").exists()


@pytest.mark.slow
def test_the_manuals_own_method_is_compared(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (_, module), (_, command) = blocks("docs/experiments.md")
    Path("myhash.py").write_text(module)
    scores = {
        cell["method"]: cell["map"] for cell in json.loads(output_of("sh", f"{command.strip()} --json"))
    }
    assert 0.15 < scores["myhash.PcaHash"] < scores["itq"] < scores["hch"]  # Gong and Lazebnik's order


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/versions.md", "docs/integrations.md"])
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
