"""workers=, journal= and program."""

import functools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcal
from jaxcal._cli import main
from jaxcal._simulators.journal import Journal
from jaxcal._simulators.printout import read_printout

from .common import BOUNDS, X, Y, scipy_decay, vector

posix = pytest.mark.skipif(not shutil.which("awk"), reason="needs sh and awk")


def model(scale=1.0, before=lambda theta: None):
    def function(x, theta):
        before(theta)
        return scale * theta["size"] * np.exp(-theta["rate"] * x)

    return function


def estimate(box, y=Y, budget=100):
    return vector(jaxcal.calibrate(box, X, y, BOUNDS, budget=budget).theta)


@functools.cache
def alone():
    calls = []
    return estimate(jaxcal.black_box(model(before=calls.append))), len(calls)


def dying_once(marker):
    def die(theta):
        if theta["rate"] > 4 and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)

    return die


def test_results_do_not_depend_on_the_order_of_completion():
    busy, most = set(), []

    def dawdle(theta):
        busy.add(threading.get_ident())
        time.sleep(0.005 * (1 + theta["rate"] * 1000 % 4))
        most.append(len(busy))
        busy.discard(threading.get_ident())

    with ThreadPoolExecutor(8) as pool:
        found = estimate(jaxcal.black_box(model(before=dawdle), workers=pool))
    np.testing.assert_array_equal(found, alone()[0])
    assert max(most) > 4


def test_processes_survive_the_death_of_one(tmp_path):
    box = jaxcal.black_box(model(before=dying_once(tmp_path / "died")), workers=2)
    np.testing.assert_array_equal(estimate(box), alone()[0])
    assert (tmp_path / "died").exists()


def test_a_dask_cluster_whose_worker_dies(tmp_path):
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        with pytest.raises(TypeError, match="get_executor"):
            jaxcal.black_box(model(), workers=client)
        function = model(before=dying_once(tmp_path / "died"))
        found = estimate(jaxcal.black_box(function, workers=client.get_executor()))
    np.testing.assert_array_equal(found, alone()[0])
    assert (tmp_path / "died").exists()


SCRIPT = """
import os, signal, jax, numpy as np, jaxcal
from tests.common import BOUNDS, X, Y, vector
jax.config.update("jax_enable_x64", True)

def function(x, theta):
    with open(os.environ["LOG"], "a+") as log:
        log.seek(0)
        if len(log.readlines()) == int(os.environ["KILL_AFTER"]):
            os.kill(os.getpid(), signal.SIGKILL)
        print(vector(theta).tolist(), file=log)
    return theta["size"] * np.exp(-theta["rate"] * x)

box = jaxcal.black_box(function, journal=os.environ["JOURNAL"])
print(vector(jaxcal.calibrate(box, X, Y, BOUNDS, budget=100).theta).tolist())
"""


def start(folder, log, kill_after=-1):
    settings = {"LOG": folder / log, "JOURNAL": folder / "calls.db", "KILL_AFTER": kill_after}
    environment = os.environ | {name: str(value) for name, value in settings.items()}
    command, root = [sys.executable, "-c", SCRIPT], Path(__file__).parents[1]
    return subprocess.Popen(command, env=environment, cwd=root, stdout=subprocess.PIPE)


@posix
def test_a_killed_run_resumes_and_repeats_no_call(tmp_path):
    assert start(tmp_path, "log", kill_after=20).wait(120) == -signal.SIGKILL
    found = json.loads(start(tmp_path, "log").communicate(timeout=120)[0])
    calls = (tmp_path / "log").read_text().splitlines()
    np.testing.assert_array_equal(found, alone()[0])
    assert len(calls) == len(set(calls)) == alone()[1]


def test_two_processes_share_a_journal(tmp_path):
    for process in [start(tmp_path, "a"), start(tmp_path, "b")]:
        np.testing.assert_array_equal(json.loads(process.communicate(timeout=120)[0]), alone()[0])
    assert len(Journal(tmp_path / "calls.db").runs().y) == alone()[1] * len(X)


def test_a_journal_knows_its_simulator_and_inputs(tmp_path):
    calls, path = [], tmp_path / "calls.db"
    box = jaxcal.black_box(model(before=calls.append), journal=path)
    first, count = estimate(box), len(calls)
    np.testing.assert_array_equal(estimate(box), first)
    assert len(calls) == count
    np.testing.assert_array_equal(estimate(jaxcal.black_box(model(), journal=path)), first)
    with pytest.raises(ValueError, match="is from another simulator"):
        estimate(jaxcal.black_box(model(1.01), journal=path))
    with pytest.raises(ValueError, match="holds calls with other inputs"):
        jaxcal.calibrate(box, X + 1e-3, Y, BOUNDS, budget=100)
    # Other data start from the calls that are there.
    np.testing.assert_allclose(estimate(box, 1.1 * Y), scipy_decay(y=1.1 * Y), rtol=1e-4)
    assert len(calls) < 1.5 * count
    x, theta, y = box.runs()
    np.testing.assert_allclose(y, model()(x, theta))


def test_a_journal_of_version_1_opens(tmp_path):
    path = shutil.copy(Path(__file__).parent / "fixtures" / "v1_journal.db", tmp_path)
    x, theta, y = jaxcal.black_box(model(), journal=path).runs()
    assert len(y) == 6 * len(X)
    np.testing.assert_allclose(y, model()(x, theta))


def test_other_files_are_not_taken_for_a_journal(tmp_path):
    (path := tmp_path / "notes.txt").write_text("Not a database, and not to be lost. " * 9)
    with pytest.raises(ValueError, match=r"journal .* cannot be used"):
        jaxcal.black_box(model(), journal=path)
    assert path.read_text().startswith("Not a database")


DECK = (
    'BEGIN { FS = ","; print "y" } NR > 1 { printf "%.17g\\n", {{size}} * exp(-{{ rate }} * $1) }'
)


@posix
def test_a_program_from_the_command_line_to_a_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("deck.awk").write_text(DECK)
    pd.DataFrame({"t": X, "y": Y}).to_csv("field.csv", index=False)
    flags = "--template deck.awk --bound size=0:5 --bound rate=0.1:6 --response y --budget 150"
    flags += " --workers 4 --journal calls.db --report report.html --json"
    assert (
        main(["calibrate", "field.csv", "--program", "awk -f deck.awk inputs.csv", *flags.split()])
        == 0
    )
    theta = json.loads(capsys.readouterr().out)["theta"]
    np.testing.assert_allclose([row["estimate"] for row in theta.values()], scipy_decay(), 1e-4)
    assert len(Journal("calls.db").runs().y) <= 150 * len(X)
    assert "of each call" in Path("report.html").read_text("utf-8")


@posix
def test_a_call_that_times_out_is_ended_with_its_children(tmp_path):
    script = f"(sleep 1; touch {tmp_path}/orphan) & echo stuck at $1 >&2; sleep 60"
    box = jaxcal.program(["sh", "-c", script, "sh", "{{a}}"], timeout=0.3)
    with pytest.raises(RuntimeError, match=r"timed out after 0.3 s.*stuck at 0.5") as error:
        box(X, {"a": 0.5})
    folder = Path(re.search(r"folder (\S+) is kept", str(error.value))[1])
    assert (folder / "stderr.txt").read_text() == "stuck at 0.5\n"
    shutil.rmtree(folder)
    time.sleep(1.2)
    assert not (tmp_path / "orphan").exists()


@posix
def test_text_reaches_a_program_unchanged(tmp_path):
    text = f"$(touch {tmp_path}/ran); `a` 'b' *"
    script = f'printf %s "$1" > {tmp_path}/seen; cp inputs.csv {tmp_path}; echo $2 $3 > out'
    box = jaxcal.program(["sh", "-c", script, "sh", text, "{{c[0]}}", "{{c[1]}}"], output="out")
    assert box({"kind": [text]}, {"c": np.array([1 / 3, 1e-300])}).tolist() == [[1 / 3, 1e-300]]
    assert (tmp_path / "seen").read_text() == pd.read_csv(tmp_path / "inputs.csv").kind[0] == text
    assert not (tmp_path / "ran").exists()


def test_bad_programs():
    with pytest.raises(TypeError, match="arguments must be a list"):
        jaxcal.program("solver deck.in")
    with pytest.raises(ValueError, match="not an executable"):
        jaxcal.program(["no-such-solver deck.in"])
    with pytest.raises(ValueError, match="placeholder 'rte'"):
        jaxcal.calibrate(jaxcal.program([sys.executable, "{{rte}}"]), X, Y, BOUNDS, budget=50)
    with pytest.raises(ValueError, match="never gets 'size'"):
        jaxcal.program([sys.executable, "{{rate}}"])(X, {"size": 1, "rate": 1})


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1.5 2\n3 4e-103\n", None),
        ("a b\nkg kg\n1.5 2\n3 4e-103\n", ["a", "b"]),
        ("\ufeffa,b\r\n1.5,2,\r\n3,4e-103,\r\n", ["a", "b"]),
        ("Solver 2.0 starts\n# a  b\n  0.15D+01 2.\n\n 3 4.0-103\ndone in 3 s\n", ["a", "b"]),
        ('"a b";c\n1.5;2\n3;4e-103', ["a b", "c"]),
    ],
)
def test_printouts(tmp_path, text, names):
    (path := tmp_path / "out").write_bytes(text.encode())
    found, table = read_printout(path)
    assert (found, table.tolist()) == (names, [[1.5, 2], [3, 4e-103]])


@pytest.mark.parametrize(
    "text", ["", "1\n*****\n3", "1 2\n3", "1\nNaN", "n/a,1\n2,3", "a;b\n1,5;2,5"]
)
def test_broken_printouts_are_failures(tmp_path, text):
    (path := tmp_path / "out").write_text(text)
    with pytest.raises(ValueError, match="out has"):
        read_printout(path)
