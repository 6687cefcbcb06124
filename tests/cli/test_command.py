"""The sisqo-pde command."""

import csv
import json
from dataclasses import fields

import pytest

import sisqo_pde as sp
from sisqo_pde.cli.arguments import parse
from sisqo_pde.cli.listing import option_list
from sisqo_pde.io.problem_files import built_in_problems, complete_parameters, load_module

SMALL = ("distributed", "-p", "cells=8")
PROGRAM = """
import numpy as np
import sisqo_pde as sp

problem = sp.NonlinearProgram(
    start=[2.0, 0.5],
    objective=lambda x: x @ x,
    gradient=lambda x: {slope} * x,
    constraints=lambda x: [x[0] + 2 * x[1] - 5],
    jacobian=lambda x: [[1.0, 2.0]],
    hessian=lambda x, y: 2 * np.eye(2),
)
"""


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def assert_refused(done, *words):
    assert done.returncode == 2, done.stderr
    assert done.stderr.count("sisqo-pde: error:") == 1
    assert "Traceback" not in done.stderr
    assert done.stdout == ""
    for word in words:
        assert word in done.stderr


def test_out_holds_what_the_table_and_python_give(run_cli, tmp_path):
    done = run_cli("solve", *SMALL, "--seed", 3, "--out", tmp_path / "a b", ranks=2)
    assert done.returncode == 0, done.stderr
    expected = sp.solve(sp.load_problem("distributed", cells=8), seed=3)
    assert done.stdout.count("stationarity  ") == done.stdout.count("Converged after") == 1
    assert f"{expected.objective:.5f}"[:-1] in done.stdout
    names = {path.name for path in (tmp_path / "a b").iterdir()}
    assert names >= {"state.xdmf", "control.xdmf", "adjoint.xdmf", "result.png", "run.json"}
    with (tmp_path / "a b" / "history.csv").open() as file:
        assert [int(row["number"]) for row in csv.DictReader(file)] == [
            row.number for row in expected.history
        ]
    loaded = sp.load_result(tmp_path / "a b")
    assert (loaded.ranks, loaded.options.seed) == (2, 3)
    assert loaded.control.x.array == pytest.approx(expected.control.x.array, abs=1e-3)


def test_json_is_alone_on_stdout_and_times_from_the_mesh(run_cli, tmp_path):
    (tmp_path / "loud.py").write_text(
        "import os, time\n"
        "import sisqo_pde as sp\n"
        "from sisqo_pde.io.problem_files import load_module\n"
        "def problem():\n"
        "    print('from Python'); os.write(1, b'from C')\n"
        "    clock = time.perf_counter\n"
        "    time.perf_counter = lambda: clock() + 1e6\n"
        "    mesh = sp.unit_mesh(8)\n"
        "    time.perf_counter = lambda: clock() + 1e6 + 1e4\n"
        "    return load_module('distributed').on_mesh(mesh)\n"
    )
    done = run_cli("solve", tmp_path / "loud.py", "--json", "--", "-log_view", ranks=2)
    report = strict(done.stdout)
    assert (done.returncode, report["status"], report["ranks"]) == (0, "converged", 2)
    assert report["unknowns"] == 7**2 + 9**2
    assert report["statistical_error"] is None
    assert 1e4 < report["seconds"] < 1e6
    contract = "objective control_norm feasibility stationarity iterations krylov_iterations"
    assert all(report[name] >= 0 for name in [*contract.split(), "term_gradients"])
    assert all(text in done.stderr for text in ("from Python", "from C", "sisqo set-up"))


def test_a_run_file_repeats_the_run_from_another_directory(run_cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import pathlib, sisqo_pde as sp\n"
        "def problem(data: str = '', upper: float = 1.0):\n"
        "    noise = float(pathlib.Path(data).read_text())\n"
        "    return sp.load_problem('distributed', cells=8, noise=noise, upper=upper)\n"
    )
    name = 'the "noise" $(x) é.txt'
    (tmp_path / name).write_text("0.5")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "job.log").write_text("mine")
    words = ["-p", f"data={name}", "-p", "upper=inf", "-o", "estimator=sample", "--seed", 7]
    budget = ["--max-iterations", 3, "--batch-size", 2, "--json", "--out", "out"]
    first = run_cli("solve", "mine.py", *words, *budget, cwd=tmp_path)
    assert (first.returncode, strict(first.stdout)["status"]) == (1, "max_iterations")
    recorded = strict((tmp_path / "out" / "run.json").read_text())
    assert recorded["versions"]["sisqo_pde"] == sp.__version__

    again = ("solve", tmp_path / "out" / "run.json", "--json", "--out", tmp_path / "out")
    before = (tmp_path / "out" / "result.json").read_bytes()
    assert_refused(run_cli(*again), "earlier run", "--overwrite")
    assert_refused(run_cli(*again, "--overwrite", "-p", "data=absent"), "FileNotFoundError")
    assert (tmp_path / "out" / "result.json").read_bytes() == before
    second = run_cli(*again, "--overwrite")
    assert strict(second.stdout) | {"seconds": 0} == strict(first.stdout) | {"seconds": 0}
    assert len(list((tmp_path / "out").glob("checkpoint-*"))) == 1
    assert (tmp_path / "out" / "job.log").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "named", "ranks"),
    [
        (("solve", "nowhere"), ("distributed", "boundary"), 3),
        (("solve", *SMALL, "-p", "cell=3", "-p", "dim=x"), ("regularization", "whole number"), 2),
        (("solve", *SMALL, "-log_view"), ("after --",), 2),
        (("solve", *SMALL, "--", "-sisqo_tangential_ksp_type", "best"), ("KSP type best",), 1),
        (("solve", "boundary", "-p", "cells=100000"), ("indices", "GiB"), 2),
    ],
)
def test_bad_input_gives_one_message(run_cli, words, named, ranks):
    assert_refused(run_cli(words[0], "--json", *words[1:], ranks=ranks), *named)


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (("solve", *SMALL, "--estimator", "best"), "svrg"),
        (("solve", *SMALL, "-o", "tole=1"), "Did you mean tol?"),
        (("solve", *SMALL, "--checkpoint-every", "5"), "--out"),
        (("resume", "nowhere"), "run.json"),
    ],
)
def test_a_bad_flag_is_named(call_cli, words, named):
    assert_refused(call_cli(words[0], "--json", *words[1:]), named)


def test_an_unwritable_folder_is_found_before_the_problem_is_built(run_cli, tmp_path):
    (tmp_path / "mine.py").write_text("print('built')")
    done = run_cli("solve", tmp_path / "mine.py", "--out", tmp_path / "mine.py" / "out", ranks=2)
    assert_refused(done, "Cannot write")


@pytest.mark.parametrize(
    ("source", "named"),
    [
        ("x = 1\ndef problem(:\n", "mine.py, line 2: SyntaxError"),
        ("import numpy\ndef problem():\n    numpy.linalg.inv([[0]])\n", "mine.py, line 3: LinAlg"),
        ("import sisqo_pde as sp\nsp.unit_mesh(0)\n", "mine.py, line 2: cells must be"),
        ("x = 1\n", "defines no `problem`"),
        ("def problem():\n    pass\n", "not NoneType"),
    ],
)
def test_an_error_in_a_users_file_is_located(call_cli, tmp_path, source, named):
    (tmp_path / "mine.py").write_text(source)
    assert_refused(call_cli("solve", tmp_path / "mine.py", "--out", tmp_path / "out"), named)
    assert not (tmp_path / "out").exists()


def test_a_program_is_checked_and_solved(run_cli, call_cli, tmp_path):
    (tmp_path / "right.py").write_text(PROGRAM.format(slope=2))
    (tmp_path / "wrong.py").write_text(PROGRAM.format(slope=3))
    assert call_cli("check", tmp_path / "right.py").returncode == 0
    wrong = call_cli("check", tmp_path / "wrong.py")
    assert (wrong.returncode, "gradient FAILED" in wrong.stdout) == (1, True)
    done = run_cli("solve", tmp_path / "right.py", "--out", tmp_path / "out", ranks=2)
    assert done.returncode == 0, done.stderr
    assert sp.load_result(tmp_path / "out").control == pytest.approx([1, 2], rel=1e-5)


@pytest.mark.parametrize("word", ["--help", "list"])
def test_the_problems_are_listed_once(run_cli, word):
    done = run_cli(word, ranks=2)
    assert done.returncode == 0
    assert all(done.stdout.count(f"\n  {name} ") <= 1 for name in built_in_problems())
    assert all(f"  {name} " in done.stdout for name in built_in_problems())
    assert "regularization=1e-05" in done.stdout


def test_every_option_is_listed_in_a_form_that_sets_it():
    listed = [line.split()[0] for line in option_list().splitlines()[2:] if line[0] != " "]
    options = parse(["solve", "x", *(word for item in listed for word in ("-o", item))]).options
    assert options.keys() == {field.name for field in fields(sp.Options)}
    assert sp.Options.create(**options) == sp.Options()


@pytest.mark.parametrize(
    ("declaration", "text", "value"),
    [
        ("x: int = 1", "12", 12),
        ("x: float = 1", "1e-3", 1e-3),
        ("x: bool = True", "False", False),
        ("x: str = ''", "none", "none"),
        ("x: float | None = 0.0", "None", None),
        ("x: 'float | None' = None", "-2", -2.0),
        ("x=0.5", "2", 2.0),
        ("x=None", "a=b", "a=b"),
        ("x: int = 1", "1.5", sp.InputError),
        ("x: float = 1", "nan", sp.InputError),
        ("x: bool = True", "perhaps", sp.InputError),
        ("x=(1, 2)", "3", sp.InputError),
        ("y, x=1", "3", sp.InputError),
    ],
)
def test_parameters_take_their_declared_types(tmp_path, declaration, text, value):
    (tmp_path / "mine.py").write_text(f"def problem({declaration}): pass")
    module = load_module(tmp_path / "mine.py")
    given = parse(["solve", "mine.py", "-p", f"x={text}"]).parameters
    if value is sp.InputError:
        with pytest.raises(sp.InputError):
            complete_parameters(module, given)
    else:
        assert repr(complete_parameters(module, given)["x"]) == repr(value)


def test_explain_says_which_solvers_ran(run_cli):
    done = run_cli("solve", *SMALL, "--quiet", "--explain")
    plan = sp.solve(sp.load_problem("distributed", cells=8)).plan
    assert (plan.step_solver, plan.preconditioner) == ("minres", "matching")
    assert done.returncode == 0 and str(plan) in done.stdout and "MINRES" in str(plan)
