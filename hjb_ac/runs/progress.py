"""A progress bar with the errors and the time left, or plain lines where there is no terminal."""

import sys
import time
from collections.abc import Callable

from tqdm import tqdm

from hjb_ac.runs.session import Row, Session

LINES = 10


class Progress:
    """A context that gives the callback for `Session.train`."""

    def __init__(self, session: Session, *, shown: bool = True):
        self.session, self.shown = session, shown
        self.first, self.last = session.trainer.step, session.last_step
        self.started, self.lines = time.monotonic(), 0
        self.bar = tqdm(total=self.last, initial=self.first, unit="step") if shown and sys.stderr.isatty() else None

    def __enter__(self) -> Callable[[Row], None]:
        return self._show

    def __exit__(self, *exception: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def _show(self, row: Row) -> None:
        names: list[str] = [name for name in ("critic_re", "actor_re") if name in row] or ["critic_loss"]
        figures = "  ".join(f"{name} {row[name]:.2e}" for name in names)
        self.last = self.session.last_step
        done = (row["step"] - self.first) / (self.last - self.first)
        if self.bar is not None:
            self.bar.total = self.last
            self.bar.set_postfix_str(figures, refresh=False)
            self.bar.update(row["step"] - self.bar.n)
        elif self.shown and int(done * LINES) != self.lines:
            self.lines = int(done * LINES)
            left = tqdm.format_interval((time.monotonic() - self.started) * (1 - done) / done)
            print(f"step {row['step']}/{self.last}  {figures}  {left} left", flush=True)
