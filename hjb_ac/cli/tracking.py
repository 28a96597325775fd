"""Weights & Biases. Whatever goes wrong here costs a warning, never the run."""

import os
import shlex
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hjb_ac.config.schema import GROUPS
from hjb_ac.runs.session import Row, Session
from hjb_ac.runs.summary import size_of
from hjb_ac.storage import folder as files

PROJECT = "hjb_ac"  # the config's default, which yields to WANDB_PROJECT
INIT_SECONDS, FINISH_SECONDS = 30, 120


def agents_run_id() -> str | None:
    """The id that a W&B sweep agent has given this process, which the run then keeps for life."""
    return os.environ.get("WANDB_RUN_ID") if os.environ.get("WANDB_SWEEP_ID") else None


def logged_in() -> bool:
    """Whether W&B has credentials, found without contacting it: its own look-up may prompt."""
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    settings = wandb.setup().settings
    given = os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE") or settings.api_key
    return bool(given or read_netrc_auth(host=settings.base_url))


def choose_mode(asked: str) -> str:
    if asked == "auto":
        asked = os.environ.get("WANDB_MODE", "auto").replace("dryrun", "offline")
        if asked == "auto":
            import wandb

            # `wandb offline` and `wandb disabled` write to W&B's settings files.
            asked = wandb.setup().settings.mode.replace("dryrun", "offline").replace("online", "auto")
    if asked in ("offline", "disabled"):
        return asked
    if logged_in():
        return "online"
    if asked == "online":
        warnings.warn("W&B has no login, so this run is logged offline. Run `wandb login` first.", stacklevel=2)
    return "offline"


class Tracker:
    """One W&B run for one job, under the same id when the job is resumed."""

    def __init__(self, session: Session, name: str, folder: Path):
        self.session, self.name, self.folder = session, name, folder
        self.run: Any = None
        self.broken, self.sent = False, -1

    @contextmanager
    def _harmless(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.broken = True
            warnings.warn(f"W&B failed ({error}). The run goes on, and its folder has every metric.", stacklevel=2)

    def _start(self, mode: str) -> None:
        import wandb

        config, run_id, usual = self.session.model.config, self.session.run_id, wandb.setup().settings
        options = config["wandb"]
        superseded = list(self.folder.glob(f"wandb/offline-run-*-{run_id}"))
        logged = config | {"dim": size_of(self.session.model)}
        if os.environ.get("WANDB_SWEEP_ID"):  # its parameter problem=lqr takes the place of that whole section
            logged |= files.flatten({group: config[group] for group in (*GROUPS, "method")}, lists=True)
        self.run = wandb.init(
            mode=mode,  # type: ignore[arg-type]
            dir=self.folder.resolve(),  # W&B's service has a working directory of its own
            id=run_id,
            resume="allow" if mode == "online" else None,
            project=(usual.project or PROJECT) if options["project"] == PROJECT else options["project"],
            entity=options["entity"],
            name=f"{self.name}-s{config['seed']}",
            group=options["group"] or usual.run_group or self.name,
            tags=[self.name.split("-")[0][-64:], config["recipe"], *options["tags"], *(usual.run_tags or ())],
            config=logged,
            reinit="create_new",
            settings=wandb.Settings(
                silent=True,
                console="off",
                init_timeout=INIT_SECONDS,
                finish_timeout=FINISH_SECONDS,
                finish_timeout_raises=True,
            ),
        )
        self.run.define_metric("*", step_metric="step")
        if mode == "online":
            self.sent = self.run.summary.get("step", -1)
            print(f"W&B: {self.run.url}")
        else:
            # An offline run cannot be appended to, so it is written again whole from the checkpoint's rows.
            current = Path(self.run.dir).parent
            for old in superseded:
                if old.name != current.name:
                    shutil.rmtree(old)
            print(f"W&B is offline. To upload this run: wandb sync {shlex.quote(str(current))}")

    def __enter__(self) -> "Tracker":
        with self._harmless():
            try:
                if (mode := choose_mode(self.session.model.config["wandb"]["mode"])) == "online":
                    self._start(mode)
            except Exception as error:
                warnings.warn(f"W&B could not go online ({error}), so this run is logged offline.", stacklevel=2)
                mode = "offline"
                import wandb

                wandb.teardown()  # the failed attempt goes on trying, and holds the run's id
            if mode == "offline":
                self._start(mode)
        for row in self.session.rows:
            self.log(row)
        return self

    def log(self, row: Row) -> None:
        if self.run is not None and not self.broken and row["step"] > self.sent:
            with self._harmless():
                self.run.log({name.replace("_", "/"): value for name, value in row.items()})

    def conclude(self, summary: dict[str, Any]) -> None:
        if self.run is not None and not self.broken:
            import wandb

            with self._harmless():
                if (report := self.folder / files.REPORT).exists():
                    self.run.log({"report": wandb.Image(str(report))})
                self.run.summary.update(files.flatten(summary))

    def __exit__(self, kind: object, *details: object) -> None:
        if self.run is not None:
            with self._harmless():
                self.run.finish(exit_code=int(kind is not None or self.session.status != "finished"))
