"""What released versions have stored opens whole, keeps its answers, and goes on."""

import json
import runpy
import shutil

import pytest
import torch
from commands import summary
from helpers import ROOT

import hjb_ac as hjb

RUNS = ROOT / "tests" / "fixtures" / "runs_v2"
WRITER = runpy.run_path(str(RUNS / "write.py"))


def opened(folder, name):
    own = WRITER["OWN"].get(WRITER["RUNS"][name].split()[0])
    return hjb.load(folder, own and own())


def assert_as_stored(solution, name):
    expected = json.loads((RUNS / name / "expected.json").read_text())
    point = [torch.tensor(part) for part in expected["point"]]
    for call in ("value", "policy", "stop"):
        found = getattr(solution, call)(*point)
        torch.testing.assert_close(found, torch.tensor(expected[call]).view_as(found), rtol=2e-5, atol=2e-6)


@pytest.mark.parametrize("name", WRITER["RUNS"])
def test_a_version_2_checkpoint_keeps_its_answers_and_so_does_its_copy(name, tmp_path):
    assert torch.load(RUNS / name / "checkpoint.pt")["format_version"] == 2
    assert_as_stored(solution := opened(RUNS / name, name), name)
    solution.save(tmp_path)
    assert_as_stored(opened(tmp_path, name), name)


def test_a_version_2_run_that_was_cut_short_goes_on(cli):
    shutil.copytree(RUNS / "cut_short", "run")
    before = hjb.load("run")
    assert cli("resume=run")[0] == 0
    assert hjb.load("run").history[:2] == before.history[:2] and summary("run")["steps"] > 2
    assert summary("run")["critic_rms_visited"] < 0.01 < before.history[0]["critic_rms_visited"]


def test_a_version_2_run_with_hidden_layers_goes_on_to_a_tolerance(cli):
    shutil.copytree(RUNS / "hidden", "run")
    assert cli("resume=run", "tolerance=1e-4", "max_steps=18")[0] == 0 and summary("run")["steps"] == 18
