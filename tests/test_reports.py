import csv
import io
import json
import os
import re
import shutil
from argparse import Namespace

import joblib
import pytest
from helpers import ROOT

from hjb_ac.cli import reproduce
from hjb_ac.experiments import gallery
from hjb_ac.experiments.catalogue import EXPERIMENTS
from hjb_ac.experiments.display.formats import Number, Table
from hjb_ac.experiments.paper.tables import Marks
from hjb_ac.experiments.records import fingerprint
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.records.timing import alone

COMMITTED = Results(ROOT / "results")


def test_the_committed_records_are_current_and_give_the_committed_tables(tmp_path):
    needed = {name for exhibit in gallery.TABLES + gallery.FIGURES for name in exhibit.needs}
    assert needed == {*EXPERIMENTS, *COMMITTED.studies} == {path.stem for path in COMMITTED.folder.glob("records/*")}
    assert [name for name in sorted(needed) if not COMMITTED.is_current(name)] == []
    shutil.copytree(COMMITTED.folder / "records", tmp_path / "records")
    gallery.build(Results(tmp_path), gallery.TABLES)
    for path in [*COMMITTED.folder.glob("tables/*"), *COMMITTED.folder.glob("*.md")]:
        assert (tmp_path / path.relative_to(COMMITTED.folder)).read_bytes() == path.read_bytes(), path.name
    assert "<!-- table headline -->" in (ROOT / "README.md").read_text()
    for page in gallery.quoting_pages(COMMITTED):
        assert gallery.with_tables(page.read_text(), COMMITTED) == page.read_text(), page.name
    assert "The cause is not known" not in "".join(page.read_text() for page in COMMITTED.folder.glob("*.md"))
    assert "fast" not in (COMMITTED.folder / "paper.md").read_text().lower()


def test_the_committed_verdicts_separate_failures_from_accurate_answers():
    def accepted(name):
        return COMMITTED[name]["summary"]["check"]["ok"]

    failures = [
        "p2a.paper",
        "p3_standard.paper",
        "merton_log_gamma1.paper",
        *(n for n in EXPERIMENTS if "untrained" in n),
    ]
    assert not any(map(accepted, failures))
    fast = {name: COMMITTED[name]["summary"]["actor_re"] for name in EXPERIMENTS if ".fast" in name}
    assert [name for name, error in fast.items() if error < 1e-3 and not accepted(name)] == []
    assert [name for name, error in fast.items() if error > 0.1 and accepted(name)] == []


def test_the_quick_pipeline_builds_everything_and_retrains_only_what_changed(tmp_path, capsys, monkeypatch):
    def run(*arguments):
        reproduce.main([*arguments, "--quick", "--results", str(tmp_path)])
        return re.findall(r"^(\d+) experiment", capsys.readouterr().out, re.M)

    assert run("all") == [str(len(EXPERIMENTS) + 4)]
    assert len(list(tmp_path.glob("tables/*"))) == 3 * len(gallery.TABLES)
    assert len(list(tmp_path.glob("figures/*.png"))) == len(gallery.FIGURES)
    assert run("figures", "--only", "3", "--pdf") == [] and (tmp_path / "figures" / "figure03.pdf").exists()

    record = tmp_path / "records" / "lqr_d20.fast1.json"
    before = json.loads(record.read_text())
    record.unlink()
    assert run("tables") == ["1"] and json.loads(record.read_text())["curves"] == before["curves"]
    monkeypatch.setitem(EXPERIMENTS, "p2b.paper", [*EXPERIMENTS["p2b.paper"], "schedule.actor_lr=0.1"])
    assert run("tables") == ["1"]

    # A record of other code, or of a release that had no fingerprints, is named but kept until asked for.
    record.write_text(json.dumps({key: value for key, value in before.items() if key not in ("fingerprint", "usage")}))
    reproduce.main(["tables", "--quick", "--results", str(tmp_path), "--only", "fast_errors"])
    assert re.search(r"1 of their \d+ records are stale.*\n.*lqr_d20.fast1", capsys.readouterr().out)
    assert run("tables", "--part", "paper", "--stale") == []
    assert run("tables", "--only", "fast_errors", "--stale") == ["1"] and "fingerprint" in record.read_text()

    # Interrupted after its first run, a reproduction goes on with the other one.
    whole = reproduce.run_experiment

    def interrupted(*arguments):
        whole(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(reproduce, "run_experiment", interrupted)
    with pytest.raises(SystemExit):
        run("tables", "--only", "7", "--again")
    assert "Repeat the command to go on" in capsys.readouterr().err
    monkeypatch.setattr(reproduce, "run_experiment", whole)
    monkeypatch.setattr("sys.argv", ["reproduce.py"])
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    assert run("tables", "--only", "7", "--again", "--launcher", "basic") == ["1"]


def test_a_run_gets_a_process_of_its_own_under_the_parallel_launcher_too():
    workers = joblib.Parallel(n_jobs=2)(joblib.delayed(lambda: (os.getpid(), alone(os.getpid)))() for _ in range(2))
    assert all(worker != run for worker, run in workers)


def test_a_fingerprint_follows_what_code_does_and_not_its_wording(monkeypatch):
    source = 'def f(x):\n    if x < 0:\n        raise ValueError("low")\n    return f"{x:.1f}", 2 * x\n'
    reworded = source.replace("(x):", '(x: float):  # note\n    """Doc."""').replace("low", "small")
    digest = fingerprint.source_digest(source)
    assert digest == fingerprint.source_digest(reworded) and digest.startswith("6e4af794ce61201b")  # in every Python
    for old, new in (("2 *", "2.0 *"), ("<", "<="), ("x < 0", "0 < x"), ('raise ValueError("low")', "pass")):
        assert fingerprint.source_digest(source.replace(old, new)) != digest

    def changed_by(file):
        names, real = ("lqr_d10.paper", "lqr_d10.fast0", "merton_two_rates.paper"), fingerprint._file_digest
        before = [fingerprint.fingerprint(COMMITTED.config(name)) for name in names]
        with monkeypatch.context() as patch:
            patch.setattr(fingerprint, "_file_digest", lambda path: "" if path.match(file) else real(path))
            return [fingerprint.fingerprint(COMMITTED.config(n)) != old for n, old in zip(names, before, strict=True)]

    assert changed_by("solvers/descent/loop.py") == [True, True, True]
    assert changed_by("solvers/features/newton.py") == [False, True, False]
    assert changed_by("problems/two_rates.py") == changed_by("market/model.py") == [False, False, True]
    assert changed_by("figures/report.py") == [False, False, False]


def test_only_errors_beyond_three_times_the_published_are_marked():
    mark = Marks()
    assert [mark(Number(value), 1.0, "errors", "p5").mark for value in (0.01, 3.0, 3.1, None)] == ["", "", "†", "†"]


def test_an_exact_zero_has_no_exponent():
    assert str(Number(0.0, error=0.0)) == "0 ± 0" and str(Number(1.0, span=(0.0, 10.0))) == "1.00e0 [0, 1.0e1]"


def test_text_stays_text_in_every_format():
    table = Table("50% & more", ["a|b", "x"], [["=cmd_1 \\input{x}", Number(-1.5e-3, error=2e-4)]])
    assert r"a\|b" in table.markdown() and "-1.50e-3 ± 2e-4" in table.markdown()
    assert r"50\% \& more" in table.latex() and r"=cmd\_1 \textbackslash{}input\{x\}" in table.latex()
    assert list(csv.reader(io.StringIO(table.csv())))[1] == ["'=cmd_1 \\input{x}", "-0.0015", "0.0002"]


def test_the_table_of_effort_brings_that_of_the_nonlinear_systems():
    assert {exhibit.name for exhibit in gallery.choose("tables", ["effort"])} == {"effort", "convergence"}


def test_runs_with_the_same_settings_each_take_their_own_measurement(tmp_path, monkeypatch):
    results, names, made = Results(tmp_path), ["using_put.unseen0", "using_exercise.unseen0"], []
    assert results.config(names[0]) == results.config(names[1])
    monkeypatch.setattr(reproduce, "_run_one", lambda results, name, *rest: made.append(name))
    reproduce._run(results, names, Namespace(launcher=None, work=tmp_path, device="cpu", wandb="disabled"))
    assert made == names
