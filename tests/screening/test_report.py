import shutil
from contextlib import contextmanager

import pytest
from crystals import EXAMPLES, salt

from ase_cgcnn import screen

playwright = pytest.importorskip("playwright.sync_api", reason="drives the browser")
CHROMIUM = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on the PATH")
HOSTILE = "<img src=x onerror=alert(1)><!--<script>"
INKED = """canvas => {
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    return copy.getImageData(0, 0, canvas.width, canvas.height).data.filter(v => v).length;
}"""


@contextmanager
def opened(path):
    """The page; on leaving, it must have asked for nothing and logged no error."""
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"]
        )
        page, events = browser.new_page(viewport={"width": 1400, "height": 800}, offline=True), []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda happened: events.append(str(happened)))
        page.on("request", lambda request: events.append(request.url))
        page.goto(path.as_uri())
        yield page
        browser.close()
    assert events == [path.as_uri()]


def ids(page):
    return page.eval_on_selector_all(
        "tr.row td:nth-child(2)", "cells => cells.map(c => c.firstChild.textContent)"
    )


def test_it_sorts_filters_plots_and_shows_a_crystal(tmp_path):
    salt().write(tmp_path / f"{HOSTILE}.vasp")
    inputs = [EXAMPLES, tmp_path / f"{HOSTILE}.vasp", tmp_path / "</script>.cif"]
    screen(inputs, tmp_path / "a.html")
    rows = [row for row in screen(inputs).rows if not row["error"]]
    with opened(tmp_path / "a.html") as page:
        assert ids(page) == [row["id"] for row in rows]
        assert "model all" in page.inner_text("#provenance")
        assert "</script>.cif" in page.text_content("#failures")
        assert "disordered" in page.inner_text("tbody")
        assert f"{rows[0]['efermi_low']:.3f} to" in page.inner_text("tbody")

        for sign in (1, -1):
            page.click("th[data-column=efermi] button")
            shown = [next(row["efermi"] for row in rows if row["id"] == id) for id in ids(page)]
            assert shown == pytest.approx(
                sorted(shown, key=lambda value, sign=sign: sign * value), abs=1e-4
            )
        page.fill("#search", "Mg O")
        assert set(ids(page)) == {"MgO", "spinel"}
        page.fill("#search", "nothing like it")
        assert (ids(page), page.eval_on_selector("#crystal", INKED)) == ([], 0)
        page.fill("#search", "")
        page.check("#clean")
        assert "CuAu-alloy" not in ids(page)

        page.click("tr.row:has-text('SrTiO3')")
        assert page.inner_text("#title") == "SrTiO3 · SrTiO3"
        assert page.eval_on_selector("#crystal", INKED) > 5000
        before = page.eval_on_selector("#scatter", "c => c.toDataURL()")
        page.select_option("#x", "bulk_modulus")
        assert page.eval_on_selector("#scatter", "c => c.toDataURL()") != before


def test_ten_thousand_rows_draw_only_what_is_in_view(many_file, tmp_path):
    screen([many_file, many_file], tmp_path / "a.html", model="formation", top=10_000)
    with opened(tmp_path / "a.html") as page:
        assert page.inner_text("#count") == "10,000 shown"
        page.eval_on_selector("#scroller", "s => s.scrollTop = s.scrollHeight")
        page.wait_for_selector("tr.row:has-text('many@1999')")
        assert len(ids(page)) < 40
