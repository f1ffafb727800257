"""The package outside its checkout. Its dependencies are borrowed from this environment, to be quick."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import httpx
import pytest

from tests.flows.servers import prefect_settings
from tests.processes import free_port, listening, running, wait_until

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir")


def run(*command, cwd=None):
    return subprocess.run(command, cwd=cwd, stdout=subprocess.PIPE, text=True, check=True).stdout


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """Only what the Docker build is given."""
    folder = tmp_path_factory.mktemp("sources")
    for name in [line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"]:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, True, shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, folder)
    return folder


def packages_of(environment):
    return Path(sysconfig.get_path("purelib", "venv", {"base": environment}))


def installed(requirement, environment):
    venv.create(environment, symlinks=True)
    # A plain path, so the editable install that lies there is not followed.
    (packages_of(environment) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(*PIP, "--python", environment / "bin/python", "install", "--ignore-installed", *OFFLINE, requirement)
    return environment


def package_files(environment):
    root = packages_of(environment)
    files = [file for file in root.glob("hch*/**/*") if file.is_file() and file.suffix != ".pyc"]
    files = [file for file in files if ".dist-info" not in str(file)]
    return {str(file.relative_to(root)): file.read_bytes() for file in files}


@pytest.fixture(scope="module")
def from_wheel(sources, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, sources)
    return installed(next(folder.glob("*.whl")), folder / "environment")


def test_a_git_url_installs_the_same_files_as_the_wheel(sources, from_wheel, tmp_path):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    repository = shutil.copytree(sources, tmp_path / "repository", symlinks=True)
    author = ("-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false")
    for words in (("init", "--quiet"), ("add", "."), (*author, "commit", "--message=All")):
        run("git", *words, cwd=repository)
    files = package_files(installed(f"git+{repository.as_uri()}", tmp_path / "environment"))
    assert files == package_files(from_wheel)
    assert files["hch_flows/prefect.yaml"] == (ROOT / "prefect.yaml").read_bytes()


def test_one_import_serves_outside_the_checkout(from_wheel, tmp_path):
    script = (
        "import hch; print(hch.langchain.__file__, hch.NeighborsTransformer().recall, hch.dedup.__name__)"
    )
    where, *others = run(from_wheel / "bin/python", "-c", script, cwd=tmp_path).split()
    assert Path(where).is_relative_to(from_wheel)
    assert others == ["0.95", "dedup"]


def test_the_installed_command_serves_with_a_server_of_its_own_and_trains(from_wheel, tmp_path):
    where = run(from_wheel / "bin/python", "-c", "import hch_flows; print(hch_flows.__file__)", cwd=tmp_path)
    assert Path(where).is_relative_to(from_wheel)
    command, port = from_wheel / "bin/hch", free_port()
    env, url = prefect_settings(tmp_path / "prefect"), f"http://127.0.0.1:{port}/api"
    own = env | {"PREFECT_SERVER_API_PORT": str(port)}
    with running(command, "serve", env=own, cwd=tmp_path, stderr=subprocess.PIPE) as server:
        assert any(url in line for line in server.stderr)
        assert any("Put the Place features there" in line for line in server.stderr)
        assert httpx.get(f"{url}/deployments/name/hch/train-place").is_success
        train = (command, "train", "digits", "--out", "run", "--prefect")
        with running(
            *train, env=env | {"PREFECT_API_URL": url}, cwd=tmp_path, stdout=subprocess.PIPE
        ) as done:
            assert "mAP" in done.communicate()[0]
    assert wait_until(lambda: not listening(port))
