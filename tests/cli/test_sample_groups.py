"""The command with groups of ranks over samples, on a problem file that knows nothing of them."""

import json

import pytest

import sisqo_pde as sp

FILE = """
import os, signal
import sisqo_pde as sp
from sisqo_pde.io.storage import checkpoints

if "KILL" in os.environ:
    save = checkpoints.Checkpoints.save
    def save_and_die(self):
        save(self)
        if (self.folder / "checkpoint-000007").exists():
            os.kill(os.getpid(), signal.SIGKILL)
    checkpoints.Checkpoints.save = save_and_die

def problem():
    return sp.load_problem("uncertain", cells=4, terms=9, level=0.6)
"""


def test_a_killed_run_resumes_on_another_split(run_cli, tmp_path):
    (file := tmp_path / "mine.py").write_text(FILE)
    words = ["solve", file, "--out", tmp_path / "run", "--checkpoint-every", 0]
    killed = run_cli(*words, "--sample-groups", 2, ranks=2, env={"KILL": "1"})
    assert killed.returncode not in (0, 1, 2), killed.stderr
    done = run_cli("resume", tmp_path / "run", "--json")
    assert done.returncode == 0, done.stderr
    assert "checkpoint-000007" in done.stderr
    found, whole = json.loads(done.stdout), sp.solve(sp.load_problem(file))
    assert (found["ranks"], found["iterations"]) == (1, whole.iterations)
    assert found["objective"] == pytest.approx(whole.objective, rel=1e-9)
    assert found["control_norm"] == pytest.approx(whole.control_norm, rel=1e-7)
    assert (tmp_path / "run" / "state_deviation.xdmf").exists()
