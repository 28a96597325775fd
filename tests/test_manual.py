"""Every example of the manual runs without a warning, and those by field agree with answers found another way."""

import math
import re

import pytest
import torch
from helpers import ANSWER_ONLY, ROOT, example
from scipy.stats import norm, poisson

import hjb_ac as hjb

PAGES = {page.name: page.read_text() for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page):
    return re.findall(r"```python\n(.*?)```", PAGES[page], re.S)


@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda path: path.stem)
def test_each_example_file_is_short_and_stands_in_the_manual(path):
    source = path.read_text()
    assert len(source.splitlines()) < 40 and any(source in blocks(page) for page in PAGES)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::hjb_ac.AccuracyWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page) and page != "using.md"])  # see test_backtests
def test_the_examples_of_a_page_run_and_pass_their_checks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__", "hjb": hjb, "torch": torch}
    names |= {"Heater": example("heater", "Heater"), "AmericanPut": example("american_put", "AmericanPut")}
    solved, solve = [], hjb.solve
    monkeypatch.setattr(hjb, "solve", lambda *how, **named: solved.append(solve(*how, **named)) or solved[-1])
    for code in blocks(page):
        exec(code, names)
    assert solved and solved[-1].check().ok


def test_the_call_with_crashes_has_mertons_price():
    def given(jumps):
        variance = 0.2**2 + jumps * 0.15**2
        forward = 100 * math.exp(0.05 - 0.5 * math.expm1(mean := -0.1 + 0.15**2 / 2) + jumps * mean)
        d = (math.log(forward / 100) + variance / 2) / variance**0.5
        return math.exp(-0.05) * (forward * norm.cdf(d) - 100 * norm.cdf(d - variance**0.5))

    price = sum(poisson.pmf(jumps, 0.5) * given(jumps) for jumps in range(20))
    solution = hjb.solve(example("crashes", "CallWithCrashes")(), *ANSWER_ONLY)
    assert solution.value(0.0, [100.0]) == pytest.approx(price, rel=2e-4)


def test_growth_consumes_a_fixed_share_of_capital():
    share = (0.05 + 0.6 * 0.08) / 0.4 + 0.6 * 0.1**2 / 2  # since the risk aversion is the exponent of production
    solution, x = hjb.solve(example("growth", "Growth")(), *ANSWER_ONLY), torch.tensor([[4.0], [8.0], [16.0]])
    torch.testing.assert_close(solution.value(x), share**-0.4 * (x[:, 0] ** 0.6 / 0.6 + 1 / 0.05), rtol=2e-4, atol=0)
    torch.testing.assert_close(solution.policy(x), share * x, rtol=2e-3, atol=0)


@pytest.mark.slow
def test_the_plant_matches_an_explicit_scheme():
    x, steps = torch.linspace(2, 18, 401).double(), 8000
    value, dx = torch.zeros(2, 401).double(), x[1] - x[0]
    for _ in range(steps):
        left, _, right = torch.nn.functional.pad(value, (1, 1), "reflect").unfold(1, 401, 1).unbind(1)
        rate = (10 - x) * ((right - left) / (2 * dx) + torch.arange(2)[:, None]) + 2 * (
            left + right - 2 * value
        ) / dx**2
        value = value + 2 / steps * rate
        value = value.minimum(value.flip(0) + 0.3)
    solution = hjb.solve(example("plant", "Plant")(), *ANSWER_ONLY)
    torch.testing.assert_close(solution.value(0.0, x[150:251, None], regime=0), value[0, 150:251], rtol=0, atol=2e-3)


@pytest.mark.slow
def test_the_crane_matches_the_best_open_loop():
    crane, start, steps = example("crane", "Crane")(), torch.tensor([[-1.0, 0, 0, 0]]).double(), 150
    plan, dt = torch.zeros(steps, 1, 1, dtype=torch.float64, requires_grad=True), 3 / steps
    optimizer = torch.optim.LBFGS([plan], max_iter=150, line_search_fn="strong_wolfe")

    def cost():
        optimizer.zero_grad()
        x, total = start, 0
        for a in plan.clamp(-2, 2):
            middle = x + dt / 2 * crane.drift(0, x, a)
            x, total = x + dt * crane.drift(0, middle, a), total + dt * crane.running_cost(0, middle, a)
        (total := (total + crane.terminal_cost(x)).sum()).backward()
        return total.detach()

    optimizer.step(cost)
    assert hjb.solve(crane, *ANSWER_ONLY).value(0.0, start).item() == pytest.approx(cost().item(), rel=3e-3)
