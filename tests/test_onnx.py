"""The policy as an ONNX graph, run by a process that has nothing of ours."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import ANSWER_ONLY, ROOT, SMALL_PAPER, example, variant
from small import Option, Steered

import hjb_ac as hjb

RUNTIME = """
import json, sys
import numpy as np, onnxruntime
session, given = onnxruntime.InferenceSession("policy.onnx"), np.load("points.npz")
for n in (0, 1, len(given["x"])):
    found = session.run(None, {name: given[name][:n] for name in given})
    assert all(len(part) == n for part in found)
assert not {"torch", "hjb_ac"} & {*sys.modules}
np.savez("found.npz", **{output.name: part for output, part in zip(session.get_outputs(), found)})
print(json.dumps(session.get_modelmeta().custom_metadata_map))
"""


@pytest.fixture
def deployed(tmp_path):
    """Exports a solution, and returns the report and what the runtime gives at the points."""

    def run(solution, **points):
        report = solution.export(tmp_path / "policy.onnx")
        points = {name: np.asarray(v, np.int64 if name == "regime" else np.float32) for name, v in points.items()}
        np.savez(tmp_path / "points.npz", **points)
        metadata = json.loads(subprocess.check_output([sys.executable, "-c", RUNTIME], cwd=tmp_path))
        assert float(metadata["excess"]) == report.excess and metadata["format_version"] == "1"
        content = (tmp_path / "policy.onnx").read_bytes()
        assert len(content) < 300_000 and str(ROOT).encode() not in content and b'.py"' not in content
        return report, dict(np.load(tmp_path / "found.npz"))

    return run


@pytest.fixture(scope="module")
def heater():
    return hjb.solve(example("heater", "Heater")(), *ANSWER_ONLY)


def test_a_network_is_exported_as_it_is(deployed):
    solution = hjb.solve("lqr", "dim=3", "recipe=paper", *SMALL_PAPER, *ANSWER_ONLY, "max_steps=2")
    x = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 3))
    report, found = deployed(solution, x=x)
    assert not report.distilled and found["action"] == pytest.approx(solution.policy(x), abs=1e-5)


def test_a_search_is_distilled_within_its_bounds(deployed, heater):
    t, x = np.linspace(0.5, 1.9, 50), np.linspace(15, 19, 50)[:, None]
    report, found = deployed(heater, t=[*t, 0, 0], x=[*x, [-1e3], [1e3]])
    assert report.distilled and report.ok and found["action"][:50] == pytest.approx(heater.policy(t, x), abs=0.05)
    assert ((found["action"] >= 0) & (found["action"] <= 5)).all()


def test_a_poor_student_is_reported_with_what_a_backtest_shows(heater, tmp_path, monkeypatch):
    import onnxruntime

    monkeypatch.setattr("hjb_ac.runs.distil.LADDER", ((2, 1),))
    with pytest.warns(hjb.AccuracyWarning, match="exported policy loses"):
        report = heater.export(tmp_path / "poor.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "poor.onnx")
    x = 15 + torch.special.ndtri((torch.arange(16.0)[:, None] + 0.5) / 16)
    run = heater.simulate(0.0, x, paths=64, policy=lambda t, x: session.run(None, {"t": t.numpy(), "x": x.numpy()})[0])
    assert not report.ok and report.excess == pytest.approx(float(run.difference.mean() / run.mean.mean()), rel=0.3)


def test_stopping_is_carried_and_keeps_to_its_dates(deployed):
    members = {"exercise_times": [0.5], "stopping_cost": lambda self, t, x: self.terminal_cost(x)}
    put = variant(Option, terminal_cost=lambda self, x: (52 - x[:, 0]).relu(), **members)
    report, found = deployed(hjb.solve(put, *ANSWER_ONLY), t=[0.5, 0.5, 0.6], x=[[34.0], [50.0], [34.0]])
    assert report.ok and found["stop"].tolist() == [True, False, False] and found["action"].shape == (3, 0)


@pytest.mark.slow
def test_regimes_and_a_borrowing_limit_are_carried(deployed):
    solution = hjb.solve(example("huggett", "Household")(0.03), *ANSWER_ONLY)
    x, regime = np.array([[-0.15], [-0.15], [0.2], [0.2]]), [0, 1, 0, 1]
    report, found = deployed(solution, x=x, regime=regime)
    assert report.ok and found["action"] == pytest.approx(solution.policy(x, regime=regime), rel=0.02)
    assert found["action"][0, 0] <= 0.1 - 0.03 * 0.15 + 1e-7


@pytest.mark.slow
def test_an_own_constraint_is_kept_even_if_it_counts_the_batch(deployed):
    problem = variant(Steered, constrain=lambda self, t, x, a: a.maximum(torch.full((len(x), 1), -0.3)))
    report, found = deployed(hjb.solve(problem, *ANSWER_ONLY), t=[0.5] * 9, x=np.linspace(-1, 3, 9)[:, None])
    assert report.ok and found["action"].min() == pytest.approx(-0.3) and found["action"][0, 0] > 0.6


def test_what_cannot_be_exported_is_refused(heater, tmp_path, monkeypatch):
    with pytest.raises(hjb.InputError, match="there is no policy"):
        hjb.solve(Option(), *ANSWER_ONLY, "max_steps=0").export(tmp_path / "policy.onnx")
    with pytest.raises(hjb.InputError, match="There is no folder"):
        heater.export(tmp_path / "missing" / "policy.onnx")
    monkeypatch.setattr("hjb_ac.runs.onnx_export.find_spec", lambda name: None)
    with pytest.raises(hjb.InputError, match=r"pip install 'hjb_ac\[onnx\]'"):
        heater.export(tmp_path / "policy.onnx")
    assert not [*tmp_path.iterdir()]
