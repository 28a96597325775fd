import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from helpers import LIGHT, ROOT, SMALL_FAST, SMALL_PAPER, Brownian, variant, weights

import hjb_ac as hjb
from hjb_ac.cli import gather, tracking
from hjb_ac.runs.resources import choose_device
from hjb_ac.storage import folder as files

FIXTURE = Path(__file__).parent / "fixtures" / "run_v1"
PAPER = ["problem=p2b", "dim=2", "sampler=pathwise", *SMALL_PAPER, *LIGHT, "schedule.rounds=350", "evaluation.every=50"]
FAST = ["problem=merton", "dim=2", *SMALL_FAST, *LIGHT, "schedule.rounds=300", "evaluation.every=20"]
BRIEF = ["dim=2", *SMALL_PAPER, *LIGHT, "schedule.critic_steps=2", "max_steps=6", "evaluation.every=3"]


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text(), parse_constant=pytest.fail)


def launch(*arguments, **environment):
    environment = {name: value for name, value in os.environ.items() if name != "WANDB_SERVICE"} | environment
    command = [sys.executable, ROOT / "train.py", *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment)


def wandb_records(folder):
    """The history rows, the summary and the run record of the folder's one offline run."""
    (path,) = Path(folder).glob("wandb/offline-run-*/*.wandb")
    command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", path]
    records = [
        json.loads(line)
        for line in subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    ]
    return records


def test_a_run_folder(cli):
    status, output = cli("problem=lqr", *SMALL_PAPER, "max_steps=3e2", "evaluation.points=1e3", "hydra.run.dir=run")
    assert status == 0 and "step 150/300" in output and "8.69e-07" in output
    assert {p.name for p in Path("run").glob("[!.]*")} == {
        "config.yaml",
        "metrics.csv",
        "checkpoint.pt",
        "report.png",
        "summary.json",
    }
    result = summary("run")
    assert ("Check passed" if result["check"]["ok"] else "Check failed") in output
    assert (result["format_version"], result["status"], result["steps"]) == (1, "finished", 300)
    assert result.keys() >= {
        "train_seconds",
        "critic_re_interior",
        "actor_re_interior",
        "versions",
        "commit",
        "hardware",
    }
    assert hjb.load("run").summary["critic_mse"] == result["critic_mse"]
    assert pd.read_csv("run/metrics.csv")["step"].tolist() == [0, 150, 300]
    before = weights("run")
    status, output = cli("seed=1", *BRIEF, "hydra.run.dir=run")
    assert status == 1 and "already holds a run" in output and torch.equal(weights("run"), before)


def test_an_own_problem_runs_and_resumes_from_its_own_config_folder(cli):
    shutil.copytree(ROOT / "docs" / "examples", "docs/examples")
    own = ["--config-dir", "docs/examples/conf", "problem=channel"]
    assert cli(*own, "max_steps=4", *LIGHT, "hydra.run.dir=run")[0] == 0 and summary("run")["recipe"] == "fast"
    shutil.copy("docs/examples/conf/problem/channel.yaml", "docs/examples/conf/problem/p1.yaml")
    assert "rename your file" in cli(*own[:2], "problem=p1")[1]
    assert cli(*own, "resume=run", "max_steps=8")[0] == 0 and summary("run")["steps"] == 8


def wait_for_step(folder, process, step):
    while process.poll() is None:
        if (folder / "checkpoint.pt").exists() and files.read_checkpoint(folder)["trainer"]["step"] >= step:
            return
        time.sleep(0.01)
    pytest.fail(process.stdout.read())


@pytest.mark.parametrize("settings, total", [(PAPER, 700), (FAST, 300)], ids=["paper", "fast"])
def test_a_killed_run_resumes_bit_for_bit(cli, tmp_path, settings, total):
    assert cli(*settings, "hydra.run.dir=whole")[0] == 0
    folder, arguments = tmp_path / "killed", [*settings, "hydra.run.dir=killed", "checkpoint_seconds=0.05"]
    last = signal.SIGTERM if settings is PAPER else signal.SIGINT
    for step, number in ((0, signal.SIGKILL), (total // 4, signal.SIGKILL), (total // 2, last)):
        process = launch(*arguments, WANDB_MODE="offline" if step == total // 4 else "disabled")
        wait_for_step(folder, process, step)
        process.send_signal(number)
        output, arguments = process.communicate()[0], ["resume=killed"]
    assert process.returncode == 130 and "Continue with resume=" in output and "Traceback" not in output
    assert summary(folder)["status"] == "interrupted" and summary(folder)["steps"] < total
    assert cli("resume=killed", "wandb.mode=offline")[0] == 0
    assert torch.equal(weights(folder), weights("whole"))
    assert (folder / "metrics.csv").read_text() == Path("whole/metrics.csv").read_text()
    assert history(wandb_records(folder))["step"].tolist() == pd.read_csv("whole/metrics.csv")["step"].tolist()


def test_a_run_stopped_by_max_steps_goes_on_as_if_it_had_not(cli):
    settings = [*FAST, "effort=0.2"]
    cli(*settings, "hydra.run.dir=whole")
    cli(*settings, "max_steps=33", "hydra.run.dir=parts")
    status, output = cli("resume=parts", "seed=4")
    assert status == 1 and "seed=4 differs" in output
    assert cli(*settings, "hydra.run.dir=parts", "continue_existing=true")[0] == 0
    assert torch.equal(weights("parts"), weights("whole"))
    assert Path("parts/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()


def test_a_version_1_folder_opens_and_resumes(cli):
    shutil.copytree(FIXTURE, "run")
    assert hjb.load("run").summary["actor_mse"] == pytest.approx(summary("run")["actor_mse"], rel=1e-4)
    assert cli("resume=run")[0] == 0 and summary("run")["steps"] > summary(FIXTURE)["steps"]


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_opening_a_folder_runs_none_of_its_code(cli):
    shutil.copytree(FIXTURE, "run")
    Path("trap.py").write_text("open('sprung', 'w')")
    state = torch.load("run/checkpoint.pt")
    planted = [state | {"rows": Trap()}]
    for section in ({"name": "trap.py:X"}, {"name": "merton", "_target_": "trap.X"}):
        planted += [state | {"config": state["config"] | {group: section}} for group in ("problem", "critic")]
    for bad in planted:
        torch.save(bad, "run/checkpoint.pt")
        with pytest.raises(hjb.InputError):
            hjb.load("run")
        assert cli("resume=run")[0] == 1 and not Path("sprung").exists()


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda path: path.unlink(), "There is no checkpoint.pt"),
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "truncated"),
        (lambda path: torch.save({"format_version": 3}, path), "newer format 3"),
    ],
)
def test_a_bad_checkpoint_is_named(cli, damage, message):
    shutil.copytree(FIXTURE, "run")
    damage(Path("run/checkpoint.pt"))
    status, output = cli("resume=run")
    assert status == 1 and message in output


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("dim=0", "dim=0 is not valid: it must be greater than 0"),
        ("dim=2.5", "dim=2.5 is not valid"),
        ("dim=true", "dim=True is not valid"),
        ("problem=p5 dim=2", "For p5, dim=2 is not valid: it must be greater than or equal to 3"),
        ("problem=lqq", "Could not find 'problem/lqq'"),
        ("critic.widht=3", "Unknown setting critic.widht"),
        ("+critic.widht=3", "Unknown setting critic.widht. Did you mean critic.width?"),
        ("+sede=3", "Did you mean seed?"),
        ("critic.activation=relu", "critic.activation='relu' is not valid"),
        ("device=tpu", "device='tpu' is not valid"),
        ("device=cuda", "finds no GPU"),
        ("market=sp100", "problem=lqr has no market"),
        ("problem=merton market=sp100 dim=101", "only 100 assets"),
        ("critic=separable", "for a Box domain"),
        ("recipe=fast method.truncation=true", "use actor=mlp"),
        ("method.ansatz=multiplicative", "one strict sign"),
        ("dim=1e9", "GB of memory"),
        ("schedule.actor_batch=1e12", "GB of memory"),
        ("hydra.run.dir=file/run", "Cannot write"),
    ],
)
def test_bad_input_gets_one_message(cli, monkeypatch, arguments, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    Path("file").touch()
    status, output = cli(*arguments.split())
    assert status == 1 and message in output and len(output.splitlines()) == 1
    assert not list(Path().rglob("*.pt"))


def test_jobs_are_spread_over_the_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [choose_device("auto", job).index for job in range(3)] == [0, 1, 0] and choose_device("cuda:1").index == 1


def test_a_full_disk_keeps_the_last_checkpoint(cli, monkeypatch):
    cli(*BRIEF, "hydra.run.dir=run")

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    status, output = cli("resume=run", "max_steps=9")
    assert status == 1 and "No space left on device. Free some space" in output
    assert hjb.load("run").summary["steps"] == 6 and not list(Path("run").glob(".*partial"))


def test_a_folder_in_use_is_refused(cli):
    shutil.copytree(FIXTURE, "run")
    with files.locked(Path("run")):
        assert "Another process is training" in cli("resume=run")[1]


def test_divergence_stops_with_the_step_and_the_last_good_state(cli):
    settings = [
        *BRIEF,
        "optimizer=sgd",
        "schedule.critic_lr=1e6",
        "schedule.critic_steps=100",
        "max_steps=50",
        "evaluation.every=25",
    ]
    status, output = cli(*settings, "hydra.run.dir=run")
    good = summary("run")["steps"]
    assert status == 1 and f"diverged at step {good + 1}: the " in output and "schedule.critic_lr" in output
    assert summary("run")["status"] == "diverged" and 0 < good < 25
    status, output = cli(*settings, f"max_steps={good}", "hydra.run.dir=before")
    assert status == 0 and "Warning: The squared residual" in output  # huge but finite
    assert torch.equal(weights("run"), weights("before")) and weights("run").isfinite().all()


@pytest.mark.parametrize(
    "term, quantity",
    [
        (lambda a: (2 - a).log(), "residual"),
        (lambda a: (2 - a).relu().sqrt().where(a < 2, 0) + 0 * (2 - a).sqrt().nan_to_num(), "actor gradient"),
    ],
)
def test_solve_names_the_quantity_that_diverged(term, quantity):
    problem = variant(Brownian, running_cost=lambda self, x, a: term(a[:, 0]))
    with pytest.raises(hjb.DivergedError, match=f"the {quantity} is not finite"):
        hjb.solve(
            problem, *SMALL_FAST, *LIGHT, "method.scaling=none", "method.ansatz=additive", "schedule.actor_warmup=0"
        )


def history(records):
    return pd.DataFrame([r["history"]["item"] for r in records if "critic/re" in r.get("history", {}).get("item", {})])


def test_an_offline_wandb_run_holds_the_metrics(cli, monkeypatch):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", os.getcwd())
    status, output = cli(*BRIEF, "seed=3", "hydra.run.dir=run")
    assert status == 0 and output.count("wandb sync") == 1
    records, metrics = wandb_records("run"), pd.read_csv("run/metrics.csv")
    for column in metrics:
        assert history(records)[column.replace("_", "/")].tolist() == pytest.approx(
            metrics[column].tolist(), nan_ok=True
        )
    run = next(record["run"] for record in records if "run" in record)
    assert (run["display_name"], run["run_group"], run["tags"]) == ("lqr-d2-paper-s3", "lqr-d2-paper", ["lqr", "paper"])
    logged = {key: value for r in records for key, value in r.get("summary", {}).get("update", {}).items()}
    assert logged["critic_re"] == pytest.approx(summary("run")["critic_re"])
    assert '"optimizer"' in json.dumps(run["config"]) and list(Path("run").glob("wandb/*/files/media/images/report*"))
    assert tracking.choose_mode("auto") == "offline"
    Path(".netrc").write_text("machine api.wandb.ai login user password " + "0" * 40)
    assert tracking.choose_mode("auto") == "online"


def test_a_wandb_failure_costs_only_a_warning(cli, monkeypatch):
    monkeypatch.setattr("wandb.init", lambda **settings: 1 / 0)
    status, output = cli(*BRIEF, "wandb.mode=offline", "hydra.run.dir=run")
    assert status == 0 and "Warning: W&B failed" in output and summary("run")["status"] == "finished"


@pytest.mark.parametrize("launcher", ["basic", "parallel", "submitit_local"])
def test_a_sweep_gives_what_each_job_gives_alone(cli, launcher):
    cli(*BRIEF, "seed=1", "hydra.run.dir=alone")
    if launcher == "submitit_local":  # as if the job had been pre-empted
        cli(*BRIEF, "seed=1", "max_steps=3", "hydra.run.dir=sweep/1")
    process = launch("-m", f"hydra/launcher={launcher}", *BRIEF, "threads=1", "seed=0,1", "hydra.sweep.dir=sweep")
    assert process.wait() == 0, process.stdout.read()
    assert torch.equal(weights("sweep/1"), weights("alone")) and not torch.equal(weights("sweep/0"), weights("alone"))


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
    assert capsys.readouterr().out.count("(failed)") == 3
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
