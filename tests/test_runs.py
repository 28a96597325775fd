import errno
import io
import os
import re
import shutil
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from commands import BRIEF, Forked, history, summary, wait_for_step, wandb_records
from helpers import DESCENT, LIGHT, ROOT, SMALL_FAST, SMALL_PAPER, Brownian, variant, weights

import hjb_ac as hjb
from hjb_ac.cli.console import command
from hjb_ac.runs.resources import choose_device
from hjb_ac.storage import folder as files

FIXTURE = Path(__file__).parent / "fixtures" / "run_v1"
PAPER = ["problem=p2b", "dim=2", "sampler=pathwise", *SMALL_PAPER, *LIGHT, "schedule.rounds=350", "evaluation.every=50"]
FAST = ["problem=merton", "dim=2", *SMALL_FAST, *LIGHT, "schedule.rounds=300", "evaluation.every=20"]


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
    assert cli(*own, "max_steps=1", *LIGHT, "hydra.run.dir=run")[0] == 0 and summary("run")["recipe"] == "fast"
    shutil.copy("docs/examples/conf/problem/channel.yaml", "docs/examples/conf/problem/p1.yaml")
    assert "rename your file" in cli(*own[:2], "problem=p1")[1]
    assert cli(*own, "resume=run", "max_steps=3")[0] == 0 and summary("run")["steps"] == 3


@pytest.mark.parametrize("settings, total", [(PAPER, 700), (FAST, 300)], ids=["paper", "fast"])
def test_a_killed_run_resumes_bit_for_bit(cli, tmp_path, settings, total):
    assert cli(*settings, "hydra.run.dir=whole")[0] == 0
    folder, arguments = tmp_path / "killed", [*settings, "hydra.run.dir=killed", "checkpoint_seconds=0.05"]
    last = signal.SIGTERM if settings is PAPER else signal.SIGINT
    for step, number in ((0, signal.SIGKILL), (total // 4, signal.SIGKILL), (total // 2, last)):
        process = Forked(*arguments, WANDB_MODE="offline" if step == total // 4 else "disabled")
        wait_for_step(folder, process, step)
        process.send_signal(number)
        output, arguments = process.communicate()[0], ["resume=killed"]
    assert process.poll() == 130 and "Continue with resume=" in output and "Traceback" not in output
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


def with_a_wrong_weight(path):
    weight = max(torch.load(path)["trainer"]["critic"].values(), key=torch.numel).numpy().tobytes()[:16]
    assert weight in path.read_bytes()
    return path.read_bytes().replace(weight, bytes(16))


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
        (lambda path: path.write_bytes(with_a_wrong_weight(path)), "damaged"),
        (lambda path: torch.save({"format_version": 4}, path), "newer format 4"),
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
        assert re.search(r"Another process is training.*delete run.\.lock", cli("resume=run")[1])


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


def test_continuing_keeps_every_stored_row(cli):
    settings = [*BRIEF[:-2], "hydra.run.dir=run", "continue_existing=true"]
    assert cli(*settings, "max_steps=4", "evaluation.every=2")[0] == 0
    status, output = cli(*settings, "max_steps=9", "evaluation.every=3")
    assert status == 1 and "evaluation.every differ" in output
    assert cli(*settings, "max_steps=8")[0] == 0
    assert pd.read_csv("run/metrics.csv")["step"].tolist() == [0, 2, 4, 6, 8]


def test_a_run_from_before_policy_iteration_continues_as_descent(cli):
    settings = [*(s for s in FAST if s != DESCENT), "hydra.run.dir=run", "continue_existing=true"]
    cli(*settings, DESCENT, "max_steps=20")
    state = torch.load("run/checkpoint.pt")
    del state["config"]["iteration"], state["config"]["objective"]
    torch.save(state | {"format_version": 1}, "run/checkpoint.pt")
    assert cli(*settings, "max_steps=40")[0] == 0 and summary("run")["steps"] == 40


def test_output_survives_a_narrow_code_page(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    with command():
        print("Q = ḡ")
    assert stream.buffer.getvalue().strip() == b"Q = \\u1e21"
