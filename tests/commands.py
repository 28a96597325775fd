"""What the tests of the command line share."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from helpers import LIGHT, ROOT, SMALL_PAPER

from hjb_ac.cli.train import main
from hjb_ac.storage import folder as files

BRIEF = ["dim=2", *SMALL_PAPER, *LIGHT, "schedule.critic_steps=2", "max_steps=6", "evaluation.every=3"]
PRELOADED = ["wandb", "hjb_ac.cli.train", "hjb_ac.cli.job", "torch._dynamo", "pandas", "pytest"]


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text(), parse_constant=pytest.fail)


def launch(*commands):
    """A process that runs train.py with each list of arguments in turn, until one fails."""
    environment = {name: value for name, value in os.environ.items() if name != "WANDB_SERVICE"}
    environment["PYTHONPATH"] = str(ROOT)
    train = f"runpy.run_path({str(ROOT / 'train.py')!r}, run_name='__main__')"
    command = [sys.executable, "-c", f"import runpy, sys\nfor sys.argv[1:] in {commands}: {train}"]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment, start_new_session=True
    )


def _train(arguments, folder, environment, log):
    os.chdir(folder)
    os.environ.pop("WANDB_SERVICE", None)
    os.environ |= environment
    with open(log, "w") as stream:
        for descriptor in (1, 2):
            os.dup2(stream.fileno(), descriptor)
    sys.argv = ["train.py", *arguments]
    main()


class Forked:
    """Like `launch`, but forked from an interpreter that has done the imports, which take longer than the run."""

    def __init__(self, *arguments, **environment):
        context, self.log = multiprocessing.get_context("forkserver"), Path("forked.log")
        context.set_forkserver_preload(PRELOADED)
        self.process = context.Process(target=_train, args=(arguments, Path.cwd(), environment, self.log))
        self.process.start()

    def poll(self):
        return self.process.exitcode

    def send_signal(self, number):
        os.kill(self.process.pid, number)

    def communicate(self):
        self.process.join()
        return self.log.read_text(), None


def wandb_records(folder):
    """The history rows, the summary and the run record of the folder's one offline run."""
    from wandb.util import get_core_path  # what `wandb leet inspect` runs, after a second of imports

    (path,) = Path(folder).resolve().glob("wandb/offline-run-*/*.wandb")
    command = [get_core_path(), "leet", "inspect", "--no-observability", "--json", "--run-file", path, path.parents[1]]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [json.loads(line) for line in lines]


def wait_for_step(folder, process, step):
    while process.poll() is None:
        if (folder / files.CHECKPOINT).exists() and files.read_checkpoint(folder)["trainer"]["step"] >= step:
            return
        time.sleep(0.08)
    pytest.fail(process.communicate()[0])


def history(records):
    return pd.DataFrame([r["history"]["item"] for r in records if "critic/re" in r.get("history", {}).get("item", {})])
