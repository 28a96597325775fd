import gc
import os

os.environ |= {"WANDB_MODE": "disabled", "WANDB_ERROR_REPORTING": "false", "OMP_NUM_THREADS": "1"}
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each subprocess compiles the package anew

import pytest

gc.disable()  # until the imports are done, as a collection walks all of torch


@pytest.fixture(autouse=True, scope="session")
def less_overhead():
    """Here, and not above, so that the process which only hands out the tests imports nothing slow."""
    import hydra_memory
    import shortcuts

    hydra_memory.install()
    shortcuts.install()
    gc.freeze()
    gc.set_threshold(100_000)
    gc.enable()


def _no_ticks(axis):
    axis.get_major_formatter().format_ticks(axis.get_majorticklocs())  # these fail on data that the scale cannot show
    return []


@pytest.fixture(autouse=True)
def plain_figures(monkeypatch, request):
    """Spacing panels, lettering ticks and fine pixels are most of a figure's time: only `report` tests get them."""
    from matplotlib import rcParams

    if not request.node.get_closest_marker("report"):
        monkeypatch.setitem(rcParams, "savefig.dpi", 30)
        monkeypatch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: None)
        monkeypatch.setattr("matplotlib.axis.Axis._update_ticks", _no_ticks)


@pytest.fixture
def few_points(monkeypatch):
    """Fewer of the solver's points and of its paths' steps, where their number is not what is tested."""
    from hjb_ac.core.equation import Equation
    from hjb_ac.training.samplers import visited

    usual = Equation.fewer
    monkeypatch.setattr(Equation, "fewer", lambda self, n, *least: min(usual(self, n, *least), max(n // 4, 16)))
    monkeypatch.setattr("hjb_ac.iteration.points.STEPS", 16)
    monkeypatch.setattr(visited.__wrapped__, "__defaults__", (4,))


@pytest.fixture
def short_trails(monkeypatch):
    """The check keeps no more points of its paths in few dimensions than in ten: enough for a clear verdict."""
    from hjb_ac.evaluation import check

    monkeypatch.setattr(check, "TRAIL_POINTS", check.TRAIL_POINTS // 4)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys, request):
    """Runs train.py's main in this process. Returns the exit status and all that it printed.

    report.png takes longer than most of these runs, so it is blank unless the test is marked `report`.
    """
    from commands import blank_report
    from hydra.core.global_hydra import GlobalHydra

    from hjb_ac.cli.train import main

    if not request.node.get_closest_marker("report"):
        monkeypatch.setattr("hjb_ac.cli.job.draw_report", blank_report)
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
