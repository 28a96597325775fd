"""With this folder on PYTHONPATH, a process writes an empty report.png, which spares it matplotlib."""

import gc
import sys
from types import ModuleType, SimpleNamespace

gc.set_threshold(100_000)
sys.modules["hjb_ac.figures.report"] = report = ModuleType("hjb_ac.figures.report")
report.draw_report = lambda *_: SimpleNamespace(savefig=lambda *_, **__: None)
