"""A solve leaves no PETSc object, communicator or memory behind."""

import json
from pathlib import Path

import pytest

METER = Path(__file__).with_name("leak_meter.py")
BYTES_PER_SOLVE = 5000


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "rounds"), [(1, 10), (2, 4)])
def test_solves_leak_nothing(run_python, tmp_path, ranks, rounds):
    done = run_python(METER, rounds, tmp_path / "log", ranks=ranks, env={"PYTHONMALLOC": "malloc"})
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["planted"] == {
        "objects": 1,
        "communicators": 1,
        "bytes": pytest.approx(10**6, rel=0.05),
    }
    assert found["solves"]["objects"] == found["solves"]["communicators"] == 0, found
    assert found["solves"]["bytes"] < BYTES_PER_SOLVE * found["count"], found
