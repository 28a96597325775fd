import os
import signal
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
import torch
import yaml
from commands import BRIEF, launch, summary, wait_for_step
from helpers import LIGHT, ROOT, SMALL_FAST, Brownian, weights

import hjb_ac as hjb
from hjb_ac.cli import gather
from hjb_ac.cli.sweeps import Start
from hjb_ac.storage import folder as files

SWEEP = ["-m", *BRIEF, "threads=1", "seed=0,1", "hydra.sweep.dir=sweep"]


def assert_that_each_job_gave_what_it_gives_alone(cli):
    cli(*BRIEF, "seed=1", "hydra.run.dir=alone")
    assert torch.equal(weights("sweep/1"), weights("alone")) and not torch.equal(weights("sweep/0"), weights("alone"))


@pytest.mark.parametrize("launcher", ["basic", "submitit_local"])
def test_a_sweep_gives_what_each_job_gives_alone(cli, launcher):
    if launcher == "submitit_local":  # as if the job had been pre-empted
        cli(*BRIEF, "seed=1", "max_steps=3", "hydra.run.dir=sweep/1")
    status, output = cli(*SWEEP, f"hydra/launcher={launcher}")
    assert status == 0, output
    assert_that_each_job_gave_what_it_gives_alone(cli)


def test_a_failing_job_spares_the_others_and_the_sweep_is_gathered(cli, capsys):
    status, output = cli("-m", *BRIEF[1:], "dim=0,2", "seed=0,1,2", "wandb.group='=1+1'", "hydra.sweep.dir=sweep")
    assert status == 1 and "Traceback" not in output
    assert all("dim=0 is not valid" in Path(f"sweep/{job}/error.log").read_text() for job in range(3))
    gather.main(["sweep", "--csv", "table.csv"])
    errors, (row,) = (
        sorted(summary(f"sweep/{job}")["actor_re"] for job in (3, 4, 5)),
        pd.read_csv("table.csv").itertuples(),
    )
    assert (row.runs, row.actor_re_min, row.actor_re_median, row.actor_re_max) == pytest.approx((3, *errors))
    assert capsys.readouterr().out.count("(failed)") == 3 and len(gather.gather("sweep")) == 6
    gather.main(["sweep", "--runs", "--csv", "runs.csv"])
    assert pd.read_csv("runs.csv")["wandb.group"].iloc[-1] == "'=1+1"


def test_the_slurm_launcher_and_the_wandb_sweep_compose(cli):
    assert "SlurmLauncher" in cli("hydra/launcher=slurm", "--cfg", "hydra")[1]
    sweep = yaml.safe_load((ROOT / "scripts" / "wandb_sweep.yaml").read_text())
    overrides = [
        f"{key}={spec.get('value', spec.get('values', [spec.get('min')])[0])}"
        for key, spec in sweep["parameters"].items()
    ]
    assert cli(*overrides, *LIGHT, "max_steps=1", "hydra.run.dir=run")[0] == 0 and sweep["metric"]["name"] in summary(
        "run"
    )


def test_a_refused_sweep_leaves_the_folder_as_it_was(cli):
    def content():
        return {path: path.read_bytes() for path in Path("sweep").rglob("*") if path.is_file()}

    status, output = cli("-m", *BRIEF, "seed=0", "hydra.sweep.dir=sweep")
    before = content()
    assert status == 0 and "The sweep's folder is sweep" in output
    status, output = cli("-m", *BRIEF, "seed=5", "hydra.sweep.dir=sweep")
    assert status == 1 and "already holds a run" in output and content() == before
    assert cli("-m", *BRIEF, "seed=5", "hydra.sweep.dir=sweep", "hydra.sweep.subdir=more")[0] == 0
    assert Path("sweep/multirun.1.yaml").read_bytes() == before[Path("sweep/multirun.yaml")]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE  # where nothing reaps orphans, they stay so
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("number, send", [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.kill)])
def test_a_parallel_sweep_runs_and_a_signal_saves_its_workers_and_ends_them(cli, number, send):
    endless = [*BRIEF[:-2], "schedule.rounds=1e6", "evaluation.every=1e6", "checkpoint_seconds=0.5"]
    # Workers take longer to start than to finish a whole sweep, so one set does that first.
    sweeps = [SWEEP] * (number == signal.SIGTERM) + [["-m", *endless, "seed=0,1,2", "hydra.sweep.dir=stopped"]]
    process = launch(*([*sweep, "hydra/launcher=parallel"] for sweep in sweeps))
    wait_for_step(Path("sweep/0" if SWEEP in sweeps else "stopped/0"), process, 0)
    workers = psutil.Process(process.pid).children()
    for job in "01":
        wait_for_step(Path("stopped", job), process, 1)
    assert {*psutil.Process(process.pid).children()} == {*workers}  # a worker's successor would not be deaf to signals
    send(process.pid, number)
    output = process.communicate(timeout=60)[0]
    assert process.returncode == 130 and "resume=" in output and "Traceback" not in output
    assert any(all(map(has_ended, workers)) or time.sleep(0.1) for _ in range(100))
    for folder in Path("stopped").glob("[01]"):  # only a run that has stopped itself writes its step to the summary
        assert summary(folder)["steps"] == files.read_checkpoint(folder)["trainer"]["step"] > 0
    assert not files.holds_run(Path("stopped/2"))
    if SWEEP in sweeps:
        assert_that_each_job_gave_what_it_gives_alone(cli)


def test_a_job_returns_its_objective_to_the_sweeper(cli, monkeypatch):
    returned = []
    monkeypatch.setattr(Start, "on_job_end", lambda self, job_return, **_: returned.append(job_return.return_value))
    assert cli("-m", *BRIEF, "objective=null,actor_mse", "hydra.sweep.dir=sweep")[0] == 0
    assert returned == [summary("sweep/0")["critic_re"], summary("sweep/1")["actor_mse"]]
    assert "objective=nothing is not in its summary" in cli("resume=sweep/0", "objective=nothing", "max_steps=6")[1]


def test_a_search_needs_no_exact_answer_survives_a_divergence_and_shows_its_best(cli):
    Path("conf/problem").mkdir(parents=True)
    Path("conf/problem/mine.yaml").write_text("_target_: small.Steered\n")
    search = [
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=2",
        "hydra.sweeper.n_jobs=1",
        "hydra/sweeper/sampler=grid",
    ]
    brief = [*SMALL_FAST, "optimizer=sgd", "max_steps=20", "evaluation.utility_paths=0", "hydra.sweep.dir=sweep"]
    status, output = cli("-m", "--config-dir", "conf", "problem=mine", *search, *brief, "schedule.critic_lr=1e30,0.001")
    results = [summary(f"sweep/{trial}") for trial in range(2)]
    assert status == 0 and sorted(result["status"] for result in results) == ["diverged", "finished"], output
    shown = Path("sweep/optimization_results.yaml").read_text()
    best = yaml.safe_load(shown)
    assert shown in output
    assert best["best_params"] == {"schedule.critic_lr": 0.001}
    assert best["best_value"] == max(result.get("value_error", 0) for result in results)


class Unknown(Brownian):
    exact_value = hjb.Problem.exact_value


def test_a_sweep_of_an_own_problem_is_gathered_with_its_answers_and_plotted(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for effort in (1, 2):
        hjb.solve(Unknown(1), "evaluation.curve_points=8", effort=effort).save(f"sweep/{effort}")
    gather.main(["sweep", "--plot", "mean_cost", "--csv", "table.csv"])
    assert {"start_value", "value_error", "passed", "mean_cost", "mean_cost_se"} <= {*capsys.readouterr().out.split()}
    for row in pd.read_csv("table.csv").itertuples():  # V = 1 − x², whose mean is 2/3
        assert row.passed == 1 and row.start_value_median == pytest.approx(1, abs=1e-4)
        assert abs(row.mean_cost_median - 2 / 3) < 4 * row.mean_cost_se_median < 0.03
    runs = gather.gather("sweep")
    assert Path("sweep.png").exists()
    assert gather.plot(runs, "start_value").axes[0].lines[0].get_xydata().round(3).tolist() == [[1, 1], [2, 1]]

    other = runs.assign(recipe="$a^$", passed=False)
    both = pd.concat([runs, other], ignore_index=True)
    with pytest.raises(hjb.InputError, match="--against: one of recipe, effort"):
        gather.plot(both, "start_value")
    for against in ("recipe", "effort"):
        (figure := gather.plot(both, "start_value", against)).savefig("both.png")
        assert len(figure.axes[0].get_legend().texts) == 3
    with pytest.raises(hjb.InputError, match="Plot one of: start_value"):
        gather.plot(runs, "price")
