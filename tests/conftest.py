import gc
import os

os.environ |= {"WANDB_MODE": "disabled", "WANDB_ERROR_REPORTING": "false", "OMP_NUM_THREADS": "1"}
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each subprocess compiles the package anew

import hydra_memory
import pytest
import torch

hydra_memory.install()
torch.set_num_threads(1)
gc.set_threshold(100_000)  # a full collection walks all of torch


@pytest.fixture(autouse=True)
def plain_layout(monkeypatch, request):
    """Spacing a figure's panels takes longer than drawing them, so only the tests marked `report` do it."""
    if not request.node.get_closest_marker("report"):
        monkeypatch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: None)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys, request):
    """Runs train.py's main in this process. Returns the exit status and all that it printed.

    report.png takes longer than most of these runs, so it is blank unless the test is marked `report`.
    """
    from hydra.core.global_hydra import GlobalHydra
    from matplotlib.figure import Figure

    from hjb_ac.cli.train import main

    if not request.node.get_closest_marker("report"):
        monkeypatch.setattr("hjb_ac.cli.job.draw_report", lambda *_: Figure((1, 1)))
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
