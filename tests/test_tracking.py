"""W&B, offline and against a port that refuses."""

import json
import os
import shutil
import socket
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from commands import BRIEF, history, summary, wandb_records
from helpers import ROOT

from hjb_ac.cli import tracking
from hjb_ac.experiments import gallery
from hjb_ac.experiments.catalogue import EXPERIMENTS
from hjb_ac.experiments.published import errors_of
from hjb_ac.experiments.records.store import Results


@pytest.fixture
def account(cli, monkeypatch):
    """A home with no W&B settings, and W&B read afresh before and after. Gives a way to set its variables."""
    import wandb  # here, so that only the process which runs these tests pays for it

    def use(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"WANDB_{name}", value)
        wandb.teardown()

    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("HOME", os.getcwd())
    use(CONFIG_DIR=os.getcwd())
    yield use
    wandb.teardown()


def run_record(folder):
    return next(record["run"] for record in wandb_records(folder) if "run" in record)


def test_an_offline_wandb_run_holds_the_metrics(cli, monkeypatch, account):
    for name in ("WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    account()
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


@pytest.mark.parametrize("mode", ["offline", "disabled"])
def test_wandbs_own_switch_stops_uploads(account, mode):
    account(API_KEY="0" * 40)
    assert tracking.choose_mode("auto") == "online"
    Path("wandb").mkdir(exist_ok=True)
    Path("wandb/settings").write_text(f"[default]\nmode = {mode}\n")
    account()
    assert tracking.choose_mode("auto") == mode


def test_a_run_that_cannot_go_online_is_logged_offline(cli, account, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        account(API_KEY="0" * 40, BASE_URL=f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setattr(tracking, "INIT_SECONDS", 2)
        status, output = cli(*BRIEF, "hydra.run.dir=run")
    assert status == 0 and "could not go online" in output and "W&B failed" not in output
    assert history(wandb_records("run"))["step"].tolist() == [0, 3, 6]


def test_an_agents_run_keeps_its_id_and_wandbs_variables_count(cli, account, monkeypatch):
    account(MODE="offline", SWEEP_ID="sweep", RUN_ID="given", PROJECT="mine", RUN_GROUP="ours", TAGS="a,b")
    assert cli(*BRIEF, "hydra.run.dir=run")[0] == 0
    run = run_record("run")
    assert (run["run_id"], run["project"], run["run_group"], run["tags"][-2:]) == ("given", "mine", "ours", ["a", "b"])
    assert "problem.epsilon" in json.dumps(run["config"])
    for name in ("WANDB_SWEEP_ID", "WANDB_RUN_ID"):
        monkeypatch.delenv(name)
    account()
    assert cli("resume=run", "max_steps=9")[0] == 0 and run_record("run")["run_id"] == "given"


def test_the_dashboard_replays_records_beside_the_published_values(account, capsys):
    from hjb_ac.cli import dashboard

    account(MODE="offline")
    arguments = ["--results", str(ROOT / "results"), "--only", "10"]
    for _ in range(2):  # the second replaces the first
        dashboard.main(arguments)
    assert "wandb sync outputs/dashboard/wandb/offline-run-*" in capsys.readouterr().out
    assert run_record("outputs/dashboard")["run_group"] == "table10"

    results, table = Results(ROOT / "results"), gallery.choose("tables", ["1"])[0]
    dashboard.replay(results, [replace(table, needs=["lqr_d10.paper"])], Path("lqr"), "offline")
    records, record = wandb_records("lqr"), results["lqr_d10.paper"]
    rows = pd.DataFrame([r["history"]["item"] for r in records if "history" in r])
    assert rows["step"].tolist() == record["curves"]["step"]
    assert rows["table01/actor_re"].tolist() == rows["table02/actor_re"].tolist() == record["curves"]["actor_re"]
    assert set(rows["table01/actor_re_published"]) == {errors_of("lqr_d10")["actor_re"]}

    (section,) = dashboard.workspace([table], "someone", "project").sections
    assert section.name == table.title and len(section.panels) == 4
    shown = dashboard.workspace([table], "someone", "project").settings.max_runs
    assert min(shown, *(panel.max_runs_to_show for panel in section.panels)) >= len(EXPERIMENTS)
    assert {key for panel in section.panels for key in panel.y} <= set(rows)
    with pytest.raises(SystemExit, match="lqr_d10.paper.json is missing.*make tables"):
        dashboard.main(["--only", "1"])


def test_the_dashboard_reuses_its_runs_and_its_view_but_no_deleted_id(account, monkeypatch):
    from wandb_workspaces.workspaces import Workspace

    from hjb_ac.cli import dashboard

    def replayed():
        dashboard.main(["--results", str(ROOT / "results"), "--only", "10"])
        return run_record("outputs/dashboard")["run_id"]

    account(MODE="offline")
    first, second = replayed(), replayed()
    shutil.rmtree("outputs/dashboard")
    account()
    assert first == second != replayed()

    views = {}

    def save(view):
        url = next((url for url, other in views.items() if other is view), f"view {len(views)}")
        return views.setdefault(url, view) and SimpleNamespace(url=url)

    monkeypatch.setattr(Workspace, "save", save)
    monkeypatch.setattr(Workspace, "from_url", staticmethod(views.__getitem__))
    for names in (["10"], ["1", "2"]):
        dashboard._save_workspace(gallery.choose("tables", names), "someone", "project", Path())
    assert [len(view.sections) for view in views.values()] == [2]
