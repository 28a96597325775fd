import json
import logging
import random
import sys
import types

import numpy as np
import pandas as pd
import pytest

import hjb_ac as hjb
from hjb_ac.cli.calibrate import main as calibrate_command
from hjb_ac.market import Market, cells, prices
from hjb_ac.market.calibration import calibrate
from hjb_ac.market.prices import read_prices

DATES = pd.bdate_range("2023-01-02", periods=40)
STEPS = np.random.default_rng(0).normal(0, 0.01, (40, 2))
CLOSES = pd.DataFrame((np.exp(STEPS.cumsum(0)) * [1500, 40]).round(2), DATES, ["AAA", "LOW"])


def lines(row, closes=CLOSES):
    return [row(day, *values) for day, values in zip(closes.index, closes.to_numpy(), strict=True)]


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


WIDE = ["Date,AAA,LOW", *lines(lambda d, a, b: f"{d:%F},{a},{b}")]
ONE_FILE = {
    "wide": WIDE,
    "newest first, reversed columns": ["low|aaa|DATE", *lines(lambda d, a, b: f"{b}|{a}|{d:%d %b %Y}")[::-1]],
    "title and totals": ["My prices", "Exported,2024-01-31", "", *WIDE[:5], ",,", *WIDE[5:], "Total,1,2"],
    "yfinance": [
        "Price,Close,Close,High,High",
        "Ticker,AAA,LOW,AAA,LOW",
        "Date,,,,",
        *lines(lambda d, a, b: f"{d:%F} 00:00:00-05:00,{a},{b},1,1"),
    ],
    "yfinance by ticker": [
        "Ticker,AAA,AAA,LOW,LOW",
        "Price,Close,Adj Close,Close,Adj Close",
        "Date,,,,",
        *lines(lambda d, a, b: f"{d:%F},1,{a},1,{b}"),
    ],
    "flattened": ["Date,Close_AAA,Volume_AAA,Close_LOW", *lines(lambda d, a, b: f"{d:%Y%m%d},{a},5,{b}")],
    "long": [
        "symbol,date,close,volume",
        ",,AAA,AAA",
        *lines(lambda d, a, b: f"AAA,{d:%F},{a},20230105\nlow,{d:%F},{b},7"),
    ],
    "european": ["Datum;AAA;LOW", *lines(lambda d, a, b: f"{d:%d.%m.%y};{german(a)} €;{german(b)} €")],
    "serial dates, row numbers": [
        ",Date,AAA,LOW",
        *lines(lambda d, a, b: f"7,{(d - pd.Timestamp('1899-12-30')).days},{a},{b}"),
    ],
    "long, other names": [
        "datadate,firm,close,currency",
        *lines(lambda d, a, b: f"{d:%Y%m%d},AAA,{a},USD\n{d:%Y%m%d},LOW,{b},USD"),
    ],
    "long, no close": ["when,stock_symbol,quote", *lines(lambda d, a, b: f"{d:%F},AAA,{a}\n{d:%F},LOW,{b}")],
    "unnamed packed dates": [",AAA,LOW", *lines(lambda d, a, b: f"{d:%Y%m%d},{a},{b}")],
    "tabs, month names": ["\tAAA\tLOW", *lines(lambda d, a, b: f"{d:%B %d, %Y}\t{a:,}\t{b}")],
}
PER_TICKER = {
    "yahoo": ("Date,Open,Close,Adj Close,Volume", lambda d, p: f"{d:%F},1,2,{p},3"),
    "nasdaq": ("Date, Close/Last, Volume", lambda d, p: f"{d:%m/%d/%Y}, ${p}, 100"),
    "investing": ('"Date","Price","Open","Vol.","Change %"', lambda d, p: f'"{d:%m/%d/%Y}","{p:,}","1.5","","-1.59%"'),
    "numbered": ("date,1. open,4. close", lambda d, p: f"{d:%F},1,{p}"),
    "dividends": ("Date\tOpen\tAdj Close", lambda d, p: f"{d:%F}\t1\t{p}" + f"\n{d:%F}\t0.2 Dividend" * (d.day == 5)),
    "german": ("Datum;Erster;Schlusskurs;Stücke", lambda d, p: f"{d:%F};1,5;{german(p)};1.764.851"),
}


def write(path, rows, encoding="utf-8", end="\n"):
    path.write_bytes(end.join(rows).encode(encoding))
    return path


def assert_reads_right(source):
    read = read_prices(source)
    assert list(read.closes) == ["AAA", "LOW"] and list(read.closes.index) == list(DATES)
    np.testing.assert_array_equal(read.closes, CLOSES)
    market, returns = calibrate(read), np.log(CLOSES).diff().dropna()
    np.testing.assert_allclose(market.covariance, 252 * returns.cov())
    np.testing.assert_allclose(market.mu, 252 * (returns.mean() + returns.var() / 2))


@pytest.mark.parametrize("layout", ONE_FILE)
@pytest.mark.parametrize(
    "encoding, end", [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("utf-16-le", "\n"), ("cp1252", "\r")]
)
def test_every_layout_gives_the_same_calibration(tmp_path, layout, encoding, end):
    assert_reads_right(write(tmp_path / "prices.csv", ONE_FILE[layout], encoding, end))


@pytest.mark.parametrize("layout", PER_TICKER)
def test_a_folder_with_a_file_per_ticker(tmp_path, layout):
    header, row = PER_TICKER[layout]
    for ticker in CLOSES:
        write(tmp_path / f"{ticker.lower()}.CSV", [header, *lines(row, CLOSES[[ticker]])[::-1]], "cp1252")
    assert_reads_right(tmp_path)


def test_any_spelling_of_a_number_reads_back():
    chance = random.Random(0)
    for _ in range(300):
        value = round(10 ** chance.uniform(-2, 7), chance.randrange(2, 6))
        thousands, mark = chance.choice([("", "."), (",", "."), ("", ","), (".", ","), (" ", ","), ("'", ".")])
        assert cells.number(f"{value:,}".translate({44: thousands, 46: mark}), mark) == value


def changed(row, text):
    return [*WIDE[: row - 1], text, *WIDE[row:]]


@pytest.mark.parametrize(
    "rows, message",
    [
        (
            ["Date,AAA", *(f"01/{m:02}/2023,{m}.5" for m in range(1, 13))],
            r"row 3: the date '01/02/2023' is ambiguous.*date_order",
        ),
        (
            ["Date;AAA", *lines(lambda d, a, b: f"{d:%F};{a / 1000:.3f}")],
            r"row 2: the number '1\.\d+' is ambiguous.*decimal",
        ),
        (changed(5, "2023-01-05,0,40"), r"prices.csv, row 5: the price 0 of AAA is not positive"),
        (changed(5, "2023-01-05,about 7,40"), r"row 5: the price 'about 7' of AAA is not a number"),
        (changed(2, "2023-13-45,1500,40"), r"row 2: '2023-13-45' is not a date"),
        (changed(5, "2023-01-05,1500,5,40"), r"row 5 has 4 cells"),
        ([*WIDE, "2023-01-02,1,2"], r"row 42: AAA has conflicting prices on 2023-01-02.*row 2"),
        (WIDE[:6], "too short: 5 dates"),
        (["Date,AAA,BBB", *lines(lambda d, a, b: f"{d:%F},{a},{2 * a}")], "singular: the returns of AAA, BBB"),
        (["Date,AAA,BBB", *lines(lambda d, a, b: f"{d:%F},{a},1")], "singular: BBB never moves"),
        (["Date,Open,High,Low", *lines(lambda d, a, b: f"{d:%F},{a},{a},{b}")], "no closing price"),
        (["Date,AAA", *(f"{d:%F},{r:.4f}" for d, r in zip(DATES, STEPS[:, 0], strict=True))], "look like returns"),
        (WIDE[1:], "no header row"),
        (WIDE[:1], "no row with a date and a price"),
        ([], "is empty"),
        (["PK\x03\x04"], "save the prices as CSV"),
    ],
)
def test_bad_prices_are_refused_with_their_cause(tmp_path, rows, message):
    with pytest.raises(hjb.InputError, match=message):
        calibrate(read_prices(write(tmp_path / "prices.csv", rows)))


def test_limits_and_missing_sources(tmp_path, monkeypatch):
    path = write(tmp_path / "prices.csv", WIDE)
    for overrides, message in (
        ([f"market.path={path}", "dim=3"], "only 2 assets"),
        (["market.path=nowhere"], "no price file"),
        ([], "needs market.path"),
    ):
        with pytest.raises(hjb.InputError, match=message):
            hjb.builtin("merton", "market=prices", *overrides)
    monkeypatch.setattr(prices, "SIZE_LIMIT", 10)
    with pytest.raises(hjb.InputError, match="the limit is"):
        read_prices(path)


@pytest.mark.parametrize(
    "frequency, spacing, periods", [("W-FRI", "weekly", 52), ("MS", "monthly", 12), ("D", "daily", 365)]
)
def test_spacing_is_inferred(tmp_path, capsys, frequency, spacing, periods):
    closes = CLOSES.set_axis(pd.date_range("2020-01-03", periods=40, freq=frequency))
    path = write(tmp_path / "p.csv", ["Date,AAA,LOW", *lines(lambda d, a, b: f"{d:%d/%m/%Y},{a},{b}", closes)])
    market = calibrate(read_prices(path, date_order="dmy"))
    np.testing.assert_allclose(market.covariance, periods * np.log(CLOSES).diff().cov())
    assert f"40 {spacing}" in capsys.readouterr().out


def test_a_gap_is_reported_and_keeps_the_mean_return(tmp_path, capsys):
    market = calibrate(read_prices(write(tmp_path / "p.csv", changed(5, "2023-01-05,null,40"))))
    assert "1 row(s) dropped" in capsys.readouterr().out
    np.testing.assert_allclose(market.mu - np.diag(market.covariance) / 2, 252 * np.log(CLOSES).diff().mean())


def test_a_column_of_remarks_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="'Remarks' holds no numbers"):
        assert_reads_right(write(tmp_path / "p.csv", [WIDE[0] + ",Remarks", *(row + ",checked" for row in WIDE[1:])]))


@pytest.mark.parametrize("name", ["AAA Volume", "Traded"])
def test_a_volume_is_no_asset(tmp_path, capsys, name):
    volumes = np.random.default_rng(0).integers(10**6, 10**7, 40)
    rows = [f"{row},{cell}" for row, cell in zip(WIDE, [name, *volumes], strict=True)]
    with pytest.warns(UserWarning, match=f"'{name}' holds volumes"):
        assert_reads_right(write(tmp_path / "p.csv", rows))
    assert f"Columns left out: {name}." in capsys.readouterr().out


def test_odd_names_months_and_gaps(tmp_path):
    rows = ["Date,AAA,DAY", *(f"2023{m:02},{'#N/A N/A' if m == 2 else m + 0.5},{m}0.5" for m in range(1, 13))]
    closes = read_prices(write(tmp_path / "p.csv", rows)).closes
    assert closes.count().to_dict() == {"AAA": 11, "DAY": 12} and closes.loc["2023-03-01", "DAY"] == 30.5
    with pytest.warns(UserWarning, match="code page was guessed"):
        read_prices(write(tmp_path / "p.csv", ["Date,贵州茅台,LOW", *WIDE[1:]], "gbk"))


def test_workbooks_and_parquet_files(tmp_path):
    CLOSES.to_excel(tmp_path / "p.xlsx")
    CLOSES.rename_axis("Date").to_parquet(tmp_path / "p.parquet")
    for name in ("p.xlsx", "p.parquet"):
        assert_reads_right(tmp_path / name)
    with pytest.raises(hjb.InputError, match="Cannot read .*export it again"):
        read_prices(write(tmp_path / "p.xlsx", WIDE))


def test_a_rate_limit_is_not_blamed_on_the_tickers(monkeypatch):
    def limited(*arguments, **settings):
        logging.getLogger("yfinance").error("['AAA']: YFRateLimitError('Too Many Requests.')")

    monkeypatch.setitem(sys.modules, "yfinance", types.SimpleNamespace(download=limited))
    with pytest.raises(SystemExit, match="limiting the rate"):
        calibrate_command(["--tickers", "aaa", "--start", "2023-01-02", "-o", "never.json"])


def test_a_split_draws_a_warning(tmp_path):
    rows = ["Date,AAA", *lines(lambda d, a, b: f"{d:%F},{a / (2 if d >= DATES[9] else 1)}")]
    with pytest.warns(UserWarning, match=r"AAA moves by a factor of 0\.\d+ on 2023-01-13 \(.*row 11\).*split"):
        calibrate(read_prices(write(tmp_path / "p.csv", rows)))


def test_a_saved_calibration_is_reused_and_never_overwritten(tmp_path):
    path, saved = write(tmp_path / "p.csv", WIDE), tmp_path / "market.json"
    calibrate_command([str(path), "-o", str(saved)])
    direct, reused = (hjb.builtin("merton", "market=prices", f"market.path={p}") for p in (path, saved))
    assert direct.theta2 == reused.theta2
    with pytest.raises(SystemExit, match="exists"):
        calibrate_command([str(path), "-o", str(saved)])
    saved.write_text(json.dumps(json.loads(saved.read_text()) | {"format_version": 2}))
    with pytest.raises(hjb.InputError, match="newer format"):
        Market.load(saved)


@pytest.fixture
def download(tmp_path, monkeypatch):
    def run(closes):
        reply = closes if closes is None or closes.empty else pd.concat({"Close": closes, "Open": closes + 1}, axis=1)
        monkeypatch.setitem(sys.modules, "yfinance", types.SimpleNamespace(download=lambda *a, **k: reply))
        calibrate_command(
            ["--tickers", "aaa,low", "--start", "2023-01-02", "--end", "2023-02-24", "-o", str(tmp_path / "m.json")]
        )
        return Market.load(tmp_path / "m.json")

    return run


def test_a_download_is_calibrated(download):
    np.testing.assert_allclose(download(CLOSES).covariance, 252 * np.log(CLOSES).diff().cov())


def test_a_late_listing_shortens_the_window_with_a_warning(download, capsys):
    assert download(CLOSES.assign(LOW=CLOSES.LOW[15:])).provenance["prices"] == 25
    assert "LOW has only 25 prices" in capsys.readouterr().err


@pytest.mark.parametrize(
    "reply, message",
    [
        (None, "no prices for 2023"),
        (pd.DataFrame(), "no prices for 2023"),
        (CLOSES.assign(LOW=np.nan), "no prices for LOW"),
        (CLOSES[["LOW"]], "no prices for AAA"),
    ],
)
def test_empty_and_partial_downloads_are_refused(download, tmp_path, reply, message):
    with pytest.raises(SystemExit, match=message):
        download(reply)
    assert not (tmp_path / "m.json").exists()


@pytest.mark.parametrize("ticker_first", [False, True])
def test_a_workbook_with_merged_headers_and_the_ticker_na_reads_as_its_csv(tmp_path, ticker_first):
    closes = CLOSES.rename(columns={"AAA": "NA"}).rename_axis("Date")
    frame = pd.concat(
        {"Close": closes, "High": 1.1 * closes, "Volume": 1000 * closes}, axis=1, names=["Price", "Ticker"]
    )
    frame = frame.swaplevel(axis=1).sort_index(axis=1) if ticker_first else frame
    for table in (frame, closes):
        table.to_excel(tmp_path / "p.xlsx")
        found = read_prices(tmp_path / "p.xlsx").closes
        assert found[["NA", "LOW"]].to_numpy().tolist() == closes.to_numpy().tolist()


@pytest.mark.parametrize("name, form", [("AAA_vol", "{:.0f}"), ("AAAVol", "{:.1f}"), ("traded", "{:.0e}")])
def test_a_column_of_round_millions_is_no_asset(tmp_path, name, form):
    millions = iter(np.random.default_rng(1).choice([5e6, 5e6, 5e6, 6e6], len(DATES)))
    rows = lines(lambda d, a, b: f"{d:%F},{a},{b}," + form.format(next(millions)))
    with pytest.warns(UserWarning, match=f"'{name}' holds volumes"):
        assert_reads_right(write(tmp_path / "p.csv", [f"Date,AAA,LOW,{name}", *rows]))
