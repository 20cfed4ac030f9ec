"""The backtest's table, and its page in Chromium."""

from controller.availability.direction import HIGH
from controller.backtest.report import backtest_page
from controller.backtest.tables import comparison
from controller.config.margin import POLICIES
from controller.margins.estimation.excursion import Recalibration
from tests.pages.browser import fits_a_phone, opened, series
from tests.pages.runs import START_S, made_up_run, made_up_trace

YEAR_STEPS = 366 * 96
MARKUP = "</script><img src=x onerror=alert(1)>"


def cells(table, label):
    return next(row.cells[1:] for row in table.rows if row.cells[0] == label)


def test_the_table_fits_80_columns_with_millions():
    runs = [
        made_up_run(name, net_revenue_eur=12_345_678.0, day_ahead_revenue_eur=-1_234_567.0)
        for name in POLICIES
    ]
    text = comparison(runs).as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert text.count("12,345,678") == 5


def test_the_table_never_rounds_a_shortfall_away():
    table = comparison([made_up_run(shortfall_share=1e-6, shortfall_mwh=1e-4, margin_coverage=0.999999)])
    assert cells(table, "Time short, %") == ["0.01"]
    assert cells(table, "Shortfall, MWh") == ["<0.01"]
    assert cells(table, "SOC in range, %") == ["99.99"]


def test_revenue_is_compared_with_none_only_if_none_earns():
    aware = made_up_run(net_revenue_eur=93.0)
    table = comparison([made_up_run("none", net_revenue_eur=100.0), aware])
    assert cells(table, "Against none, %") == ["100.0", "93.0"]
    assert "Against" not in comparison([made_up_run("none", net_revenue_eur=-1.0), aware]).as_text()


async def test_a_year_is_thinned_without_hiding_an_extreme_and_zoom_brings_back_every_step(tmp_path):
    trace = made_up_trace(YEAR_STEPS)
    trace.true_soc[12_345], trace.price_eur_mwh[23_456], trace.price_eur_mwh[10] = 0.01, 3999.0, None
    trace.recalibrations = [
        Recalibration(
            at_s=START_S + at_s, side=HIGH, complete=True, error=error, centre=0, margin=0.05, covered=covered
        )
        for at_s, error, covered in ((3600, 0.04, True), (7200, 0.07, False))
    ]
    plain = made_up_run("fixed", trace=made_up_trace(YEAR_STEPS), preset=MARKUP, synthetic_prices=True)
    file = tmp_path / "report.html"
    file.write_text(
        backtest_page([plain, made_up_run("calibrated", trace=trace, afrr_bids=1)]), encoding="utf-8"
    )

    async with opened(file.as_uri()) as (page, _):
        assert MARKUP in await page.inner_text("header")
        assert "10 MW / 20 MWh, emulated as worn" in await page.inner_text("header")
        assert "synthetic" in await page.inner_text(".banner")
        assert "Restoration*" in await page.inner_text("table")
        assert list(await series(page, "Cumulative net revenue")) == ["fixed", "calibrated"]

        soc = await series(page, "State of charge")
        assert list(soc) == ["Reserve window", "SOC range", "Reported", "True"]
        assert ("2024-05-08 14:15:00", 1.0) in soc["True"]
        assert len(soc["True"]) < YEAR_STEPS / 10
        assert max(y for _, y in (await series(page, "Day-ahead price"))["Synthetic"]) == 3999

        afrr = await series(page, "aFRR sold and called (positive is discharge)")
        assert [max((y for _, y in points), key=abs) for points in afrr.values()] == [3, -2, 2]

        errors = await series(page, "calibrated")
        band = [y for _, y in errors["SOC range"]]
        assert (round(min(band), 1), round(max(band), 1)) == (-10, 5.3)  # At the top: centre 3.6, margin 1.7.
        assert errors["Recalibration"] == [("2024-01-01 01:00:00", 4.0)]
        assert [x for x, _ in errors["Margin exceeded"]] == ["2024-01-01 02:00:00"]

        await page.get_by_role("button", name="Day", exact=True).click()
        assert len((await series(page, "State of charge"))["True"]) == 97
        prices = (await series(page, "Day-ahead price"))["Synthetic"]
        assert min(y for _, y in prices) == 30  # The unknown price is a gap, and no zero.

        # A drag across one chart zooms them all.
        plot = page.get_by_role("img", name="Cumulative net revenue")
        await plot.scroll_into_view_if_needed()
        box = await plot.bounding_box()
        await page.mouse.move(box["x"] + 350, box["y"] + 100)
        await page.mouse.down()
        await page.mouse.move(box["x"] + 600, box["y"] + 100, steps=2)
        await page.mouse.up()
        await page.wait_for_function("() => timeline.span[1] - timeline.span[0] < DAY_S")
        zoomed = (await series(page, "State of charge"))["True"]
        assert "2024-01-01 06:00" < zoomed[0][0] < zoomed[-1][0] < "2024-01-01 13:00"

        await page.get_by_role("button", name="fixed").click()
        await plot.scroll_into_view_if_needed()
        box = await plot.bounding_box()
        await page.mouse.dblclick(box["x"] + 350, box["y"] + 100)
        await page.wait_for_selector("button[aria-pressed=true]:text('All')")
        assert min(y for _, y in (await series(page, "State of charge"))["True"]) > 29
        await fits_a_phone(page)
