"""One run of the command line: start or resume, train, evaluate, report."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hjb_ac.cli.closing import closing_text
from hjb_ac.cli.console import Interrupted
from hjb_ac.cli.tracking import Tracker, agents_run_id
from hjb_ac.common.errors import DivergedError, InputError
from hjb_ac.config.schema import Config, parse, training_settings
from hjb_ac.figures.report import draw_report
from hjb_ac.runs.api import is_known, isolated, restore
from hjb_ac.runs.build import build_model
from hjb_ac.runs.progress import Progress
from hjb_ac.runs.resources import choose_device, cpu_threads, keep_freed_memory, release_freed_memory
from hjb_ac.runs.session import Session
from hjb_ac.runs.start import starting
from hjb_ac.runs.summary import outline, size_of, summarise
from hjb_ac.storage import folder as files

FREE_ON_RESUME = (
    *("resume", "max_steps", "tolerance", "max_seconds", "device", "threads"),
    *("checkpoint_seconds", "objective", "wandb", "evaluation"),
)


def _setting(config: Any, path: list[str]) -> Any:
    """The value under a dotted key; for a whole group, the name of its option."""
    for key in path:
        config = config.get(key) if isinstance(config, dict) else None
    return config.get("name", config) if isinstance(config, dict) else config


def _resumed_config(state: dict[str, Any], raw: Config, overrides: Sequence[str]) -> Config:
    """The stored config, with those command-line settings that leave the training as it was."""
    config = state["config"]
    if not is_known(config["problem"]["name"]):
        raise InputError(
            f"This run solves {state['identity']['name']}, which is not built in, and a run folder may not import "
            "code. "
            "Repeat the --config-dir and problem=… of the first command beside resume=…."
        )
    config = parse(config)
    if state["status"] == "finished" and config["max_steps"] == state["trainer"]["step"]:
        config["max_steps"] = None  # it got that far, so resuming means going on
    for override in overrides:
        path = override.lstrip("+~").split("=")[0].split(".")
        given, stored = _setting(raw, path), _setting(config, path)
        if path[0] in FREE_ON_RESUME and path[1:] != ["every"]:
            (config[path[0]] if len(path) > 1 else config)[path[-1]] = given
        elif given != stored:
            raise InputError(f"{override} differs from the run being resumed. Leave it out, or start a new run.")
    return parse(config)


def continued(stored: Config, config: Config) -> Config | None:
    """`config` as it continues the run with the `stored` settings, or None if that is another run.

    The spacing of the rows, unless it is given, is the stored run's. A run from before policy iteration stays descent.
    """
    if not is_known(stored["problem"]["name"]):
        return None
    before = parse(stored)
    every = config["evaluation"]["every"] or before["evaluation"]["every"]
    config = config | {"evaluation": config["evaluation"] | {"every": every}}
    config |= {} if "iteration" in stored else {"iteration": before["iteration"]}
    same = training_settings(before) == training_settings(config) and every == before["evaluation"]["every"]
    return config if same else None


def _stored_state(folder: Path, config: Config) -> dict[str, Any] | None:
    """The folder's checkpoint if this job is meant to continue it, with `config` updated to do so."""
    if not config["continue_existing"] or not (folder / files.CHECKPOINT).exists():
        files.require_free(folder)
        return None
    state = files.read_checkpoint(folder)
    if (settings := continued(state["config"], config)) is None:
        raise InputError(
            f"{folder} already holds a run, and its settings or its evaluation.every differ from these. "
            f"Choose another folder, or continue it with resume={folder}."
        )
    config |= settings
    return state


@contextmanager
def _stop_on_signals(session: Session) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM ends the current update and saves; a second acts as usual."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    # A launcher that handles a signal itself, as submitit does to requeue, keeps it.
    main = threading.current_thread() is threading.main_thread()
    before: dict[Any, Any] = {n: h for n in usual if main and (h := signal.getsignal(n)) in (usual[n], signal.SIG_IGN)}

    def stop(number: int, frame: object) -> None:
        session.stop_requested = True
        signal.signal(number, before[number])

    for number in before:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _stop_on_request(session: Session, folder: Path) -> Iterator[None]:
    """A file asks for the same where no signal can, as from a sweep to its workers."""
    request, over = folder / files.STOP, threading.Event()

    def watch() -> None:
        while not over.wait(0.1):
            if request.exists():
                session.stop_requested = True

    request.unlink(missing_ok=True)
    (watcher := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield
    finally:
        over.set()
        watcher.join()
        request.unlink(missing_ok=True)


def _train(session: Session, folder: Path, report: bool) -> dict[str, Any]:
    model = session.model
    name = f"{model.config['problem']['name']}-d{size_of(model)}-{model.config['recipe']}".rsplit(":")[-1]
    print(f"{name}, seed {model.config['seed']}, on {model.equation.device}: {folder}", flush=True)

    def write_summary(summary: dict[str, Any]) -> None:
        files.write_atomically(folder / files.SUMMARY, files.to_json(summary))

    def write_outline(state: dict[str, Any]) -> None:
        """What stays true if the process is killed from here on."""
        write_summary(outline(model, state) | {"status": "interrupted"})

    def tidy(_: object = None) -> None:
        if model.equation.high_dimensional:
            release_freed_memory()

    with ExitStack() as tracking:
        with _stop_on_signals(session), _stop_on_request(session, folder):
            files.write_checkpoint(folder, state := session.state())
            write_outline(state)
            tracker = tracking.enter_context(Tracker(session, name, folder))
            with Progress(session) as show:
                session.train(show, tracker.log, tidy)
        state = session.state()
        if session.status == "finished":
            write_outline(state)
            print("Evaluating…", flush=True)
        summary = summarise(model, state)
        write_summary(summary)
        if report:
            tidy()
            simulation = summary.get("check", {}).get("simulation")
            files.write_figure(folder / files.REPORT, draw_report(model.actor, model.critic, session.rows, simulation))
        tracker.conclude(summary)
    return summary


def run_job(
    raw: Config, folder: Path, overrides: Sequence[str] = (), job: int = 0, *, report: bool = True
) -> dict[str, Any]:
    """Train the composed config `raw` into `folder`, or continue the run that it names. Returns the summary."""
    keep_freed_memory()
    resuming = raw.get("resume") is not None
    if resuming:
        folder = Path(str(raw["resume"])).expanduser()
        config = _resumed_config(files.read_checkpoint(folder), raw, overrides)
    else:
        config = parse(raw)
    device = choose_device(config["device"], job)
    with files.locked(folder), isolated(), ExitStack() as threads:
        state = files.read_checkpoint(folder) if resuming else _stored_state(folder, config)
        # The thread count changes the rounding, so a resumed run needs the same one.
        config |= {"resume": None, "threads": config["threads"] or (state and state["config"]["threads"]) or 1}
        threads.enter_context(cpu_threads(config["threads"]))
        model, earlier = (restore(state, config, device), None) if state else starting(build_model(config, device))
        session = Session(model, folder, state, earlier=earlier)
        if state is None:
            session.run_id = agents_run_id() or session.run_id
        summary = _train(session, folder, report)
    if session.status == "diverged":
        raise DivergedError(f"{session.message} The last good state is in {folder}.")
    if session.status == "interrupted":
        raise Interrupted(f"Stopped at step {summary['steps']} and saved. Continue with resume={folder}")
    print(closing_text(summary, config), f"Saved in {folder}", sep="\n", flush=True)
    return summary
