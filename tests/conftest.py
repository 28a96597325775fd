import os

os.environ |= {"WANDB_MODE": "disabled", "WANDB_ERROR_REPORTING": "false", "OMP_NUM_THREADS": "1"}
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each subprocess compiles the package anew

import pytest


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs train.py's main in this process. Returns the exit status and all that it printed."""
    from hydra.core.global_hydra import GlobalHydra

    from hjb_ac.cli.train import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["train.py", *map(str, arguments)])
        try:
            main()
            status, message = 0, ""
        except SystemExit as stop:
            status, message = (1, stop.code) if isinstance(stop.code, str) else (stop.code, "")
        finally:
            GlobalHydra.instance().clear()
        captured = capsys.readouterr()
        return status, captured.out + captured.err + message

    return run


@pytest.fixture
def demanding(monkeypatch):
    """At a small effort, a noisy problem would be left to the features however poor they are."""
    monkeypatch.setattr("hjb_ac.solvers.staged.LOST", (0.0, 0.0))
