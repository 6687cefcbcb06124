"""scripts/setup, on a miniature checkout whose packages need no network."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts"
PROJECT = """
[build-system]
requires = []
build-backend = "backend"
backend-path = ["."]
"""
BACKEND = """
import os, shutil
def build_editable(folder, config_settings=None, metadata_directory=None):
    return os.path.basename(shutil.copy("wheels/project-1-py3-none-any.whl", folder))
"""


def write_wheel(folder, name, version, code=""):
    info = f"{name}-{version}.dist-info"
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{name}.py", f"version = {version}\n{code}")
        wheel.writestr(
            f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}"
        )
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        wheel.writestr(f"{info}/RECORD", f"{name}.py,,\n{info}/METADATA,,\n{info}/RECORD,,")
        if code:
            wheel.writestr(f"{info}/entry_points.txt", "[console_scripts]\nsisqo-pde=project:main")


@pytest.fixture
def checkout(tmp_path):
    root = tmp_path / "a checkout"
    shutil.copytree(SCRIPTS, root / "scripts")
    (root / "requirements").mkdir()
    (root / "requirements/core.txt").write_text("library==1\n")
    (root / "pyproject.toml").write_text(PROJECT)
    (root / "backend.py").write_text(BACKEND)
    (root / "wheels").mkdir()
    write_wheel(root / "wheels", "library", 1)
    write_wheel(root / "wheels", "library", 2)
    main = "import library, sys\ndef main(): print(library.version, sys.argv[1:])"
    write_wheel(root / "wheels", "project", 1, main)
    return root


def start(root, script, *arguments, **variables):
    offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "wheels", "PYTHON": sys.executable}
    return subprocess.Popen(
        [root / "scripts" / script, *arguments],
        env=os.environ | offline | variables,
        cwd="/",
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, status=0):
    output, messages = process.communicate(timeout=200)
    assert process.returncode == status, messages
    return output, messages


def test_life_of_a_checkout(checkout):
    # Three start at once: one sets up, and standard output is the command's alone.
    runs = [finish(process) for process in [start(checkout, "sisqo-pde", "a b") for _ in range(3)]]
    assert [output for output, _ in runs] == ["1 ['a b']\n"] * 3
    assert sum("creating .venv" in messages for _, messages in runs) == 1
    assert finish(start(checkout, "setup")) == ("", "")

    # A failed install is not taken for done, and a changed lock is applied in place.
    (checkout / "requirements/core.txt").write_text("library==3\n")
    assert "pip failed" in finish(start(checkout, "sisqo-pde"), status=1)[1]
    (checkout / "requirements/core.txt").write_text("library==2\n")
    output, messages = finish(start(checkout, "sisqo-pde"))
    assert output == "2 []\n" and "creating" not in messages

    # What a killed pip leaves: metadata without the code, and no stamp.
    next(checkout.glob(".venv/lib/*/site-packages/library.py")).unlink()
    (checkout / ".venv/.setup/core").unlink()
    assert finish(start(checkout, "sisqo-pde"))[0] == "2 []\n"

    moved = checkout.rename(checkout.with_name("moved"))
    assert finish(start(moved, "sisqo-pde"))[0] == "2 []\n"


def test_unknown_extra_is_refused(checkout):
    assert "unknown extra 'games'" in finish(start(checkout, "setup", "games"), status=2)[1]
    assert not (checkout / ".venv").exists()


def test_unusable_interpreter_is_named(checkout):
    _, messages = finish(start(checkout, "setup", PYTHON="/bin/false"), status=1)
    assert "PYTHON=/bin/false is not Python 3.12" in messages


@pytest.mark.skipif(
    not Path(sys.prefix, ".setup").exists(), reason="scripts/setup did not make this environment"
)
def test_dolfinx_can_be_imported_before_mpi():
    """Two copies of the MPI library in one process would hang, so there must be one."""
    code = (
        "import dolfinx, sisqo_pde; sisqo_pde.unit_mesh(1); print(open('/proc/self/maps').read())"
    )
    maps = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=200)
    assert len({line.split()[4] for line in maps.splitlines() if "libmpi.so" in line}) == 1
