"""A record is stale if, and only if, the code now gives its family other numbers."""

import json
import os
import shutil
import subprocess
import sys

from helpers import ROOT

from hjb_ac.experiments.catalogue import EXPERIMENTS
from hjb_ac.experiments.records.staleness import moved
from hjb_ac.experiments.records.store import Results

NAMES = ["lqr_d10.paper", next(name for name, run in EXPERIMENTS.items() if "problem=perpetual_put" in run)]
STALE = """
import json, pathlib, sys
from hjb_ac.experiments.records.store import Results
print(json.dumps(Results(pathlib.Path("results")).stale(sys.argv[1:])))
"""


def test_a_rename_leaves_every_record_fresh_and_a_constant_marks_the_family_that_it_moves(tmp_path):
    for name in ("hjb_ac", "conf"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    committed, results = Results(ROOT / "results"), Results(tmp_path / "results")
    for name in NAMES:
        results.write(name, results.config(name), {"summary": committed[name]["summary"]})
    results.stamp(NAMES)

    def stale_after(file, old, new):
        path = tmp_path / "hjb_ac" / file
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        output = subprocess.check_output([sys.executable, "-c", STALE, *NAMES], cwd=tmp_path, env=environment)
        return json.loads(output.splitlines()[-1])

    assert stale_after("common/tensors.py", "_placed", "_relocated") == []
    assert stale_after("solvers/grid/layout.py", "(160, 32, 16)", "(120, 32, 16)") == NAMES[1:]


def test_a_figure_has_moved_if_it_differs_or_is_gone():
    before = {"same": 1.0, "rounded": 1.0, "other": 1.0, "gone": 1.0, "undefined": None, "lost": 1.0}
    now = {"same": 1.0, "rounded": 1.000001, "other": 1.001, "new": 2.0, "undefined": None, "lost": None}
    assert moved(before, now) == ["other", "gone", "lost"]
