import os
import signal
import socket
import subprocess
import sys
from itertools import islice

import pytest

from qkdpost import InputError, QkdpostError
from qkdpost_services.jobs import workers
from qkdpost_services.jobs.workers import run_jobs
from qkdpost_simulators.planner import paper
from support import ROOT, jobs, json_lines
from support.cluster import dask_cluster
from support.in_process import run


@pytest.fixture(scope="module")
def scheduler():
    with dask_cluster() as address:
        yield address


@pytest.fixture(params=["cores", "cluster"])
def two_workers(request):
    if request.param == "cores":
        return {"description": "Testing", "workers": 2}
    return {"description": "Testing", "scheduler": request.getfixturevalue("scheduler")}


def assert_gone(process_id):
    with pytest.raises(ProcessLookupError):
        os.kill(process_id, 0)


def test_answers_come_in_order_from_other_processes(two_workers):
    squares, processes = zip(
        *run_jobs(jobs.square_and_process, range(40), **two_workers), strict=True
    )
    assert squares == tuple(n**2 for n in range(40))
    assert len(set(processes) - {os.getpid()}) == 2


@pytest.mark.parametrize(("count", "processes"), [(0, 2), (1, 2), (3, 1)])
def test_one_job_or_one_worker_needs_no_other_process(count, processes):
    answers = run_jobs(lambda _: os.getpid(), range(count), description="", workers=processes)
    assert list(answers) == [os.getpid()] * count


def test_a_jobs_error_comes_through_as_it_is_and_in_its_turn(two_workers):
    answers = run_jobs(jobs.refuse_three, range(9), **two_workers)
    assert [next(answers) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(InputError, match=r"^job 3: is refused$"):
        next(answers)


def test_workers_run_only_a_little_ahead_of_the_reader(two_workers, tmp_path):
    answers = run_jobs(jobs.touch, [tmp_path / str(n) for n in range(200)], **two_workers)
    next(answers)
    answers.close()
    assert 1 <= len(list(tmp_path.iterdir())) <= 8


def test_closing_early_ends_a_worker_in_mid_job():
    answers = run_jobs(jobs.announce_and_hang, range(3), description="", workers=2)
    process_id = next(answers)
    answers.close()
    assert_gone(process_id)


def test_a_worker_that_dies_is_reported_rather_than_awaited():
    with pytest.raises(QkdpostError, match="a worker process died"):
        list(run_jobs(jobs.die, range(2), description="", workers=2))


def test_ctrl_c_ends_every_worker_without_a_traceback():
    script = (
        "from qkdpost_services.jobs.workers import run_jobs; from support import jobs\n"
        "try: list(run_jobs(jobs.announce_and_hang, [1, 2], description='', workers=2))\n"
        "except KeyboardInterrupt: raise SystemExit(130)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script],
        cwd=ROOT / "tests",
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as parent:
        children = [int(parent.stdout.readline()) for _ in range(2)]
        os.killpg(parent.pid, signal.SIGINT)
        assert parent.communicate() == (b"", b"")
    assert parent.returncode == 130
    for child in children:
        assert_gone(child)


def test_a_cluster_without_workers_is_awaited_for_a_while_and_then_given_up(monkeypatch):
    distributed = pytest.importorskip("distributed")
    notes, local = [], {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.SpecCluster(
        scheduler={"cls": distributed.Scheduler, "options": local},
        worker={"cls": distributed.Worker, "options": local | {"nthreads": 1}},
    ) as cluster:

        def lose_the_worker():
            cluster.scale(0)
            cluster.sync(cluster._correct_state)

        cluster.scale(1)
        answers = run_jobs(abs, range(99), description="", scheduler=cluster.scheduler_address)
        assert next(answers) == 0
        monkeypatch.setattr(workers, "note", lambda text: (notes.append(text), cluster.scale(1)))
        lose_the_worker()
        assert list(islice(answers, 20)) == list(range(1, 21))
        assert "has no worker left" in notes[0]

        monkeypatch.setattr(workers, "note", notes.append)
        monkeypatch.setattr(workers, "_WORKER_SECONDS", 0.3)
        lose_the_worker()
        with pytest.raises(QkdpostError, match=r"no worker joined in 0\.3 s"):
            list(answers)


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(QkdpostError, match=f"{address}': no Dask scheduler answered"):
            list(run_jobs(abs, [1], description="", scheduler=address))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheduler": ""}, "a host and a port"),
        ({"scheduler": "tpc://127.0.0.1:0"}, "cannot be used"),
        ({"scheduler": "127.0.0.1:0", "workers": 2}, "not both"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match=message):
        list(run_jobs(abs, [1], description="", **options))


def test_without_dask_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(QkdpostError, match=r'pip install "\.\[dask\]"'):
        list(run_jobs(abs, [1], description="", scheduler="127.0.0.1:0"))


def test_a_sweep_is_the_same_on_one_core_on_all_and_on_a_cluster(qkdpost_cli, scheduler):
    sweep = "sweep", "--points=3", "--method=joint", "--json"
    alone = run(*sweep, "--workers=1").stdout
    assert len(json_lines(alone)) == 3
    assert run(*sweep).stdout == alone
    remote = qkdpost_cli(*sweep, "--scheduler", scheduler)
    assert (remote.stdout, remote.stderr) == (alone, "")


def test_the_table_is_the_same_on_a_cluster(scheduler):
    rows = json_lines(run("table", "--intensities=3", "--json", "--scheduler", scheduler).stdout)
    assert [row["raw_key_bits"] for row in rows] == [10**power for power in range(5, 12)]
    assert rows[4]["recomputed"] == paper.recompute((3, 9)).recomputed
