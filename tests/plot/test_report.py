import os
import shutil

import numpy as np
import pytest

import jaxfish as jf

from support import CATCH, YEARS, biomass_path, noisy

HOSTILE = '<script>alert(1)</script><img src="x" onerror="alert(2)">$\\bad{$'
DATA = jf.Observations(YEARS, CATCH, {HOSTILE: noisy(biomass_path(CATCH, 100, 1000), 0.1)}, name=HOSTILE)
SEASON = jf.Observations(np.arange(9) / 52, noisy(100 * 0.85 ** np.arange(9), 0.03), effort=np.ones(9), name=HOSTILE)
RESULTS = {
    "many": lambda: jf.assess({HOSTILE: DATA, "bad": jf.InputError(HOSTILE)}, method="annual"),
    "season": lambda: jf.deplete(SEASON, method="leslie", target=100),
    "one": lambda: jf.assess(DATA, shape=2, peels=2),
}


@pytest.mark.parametrize("kind", ["many", "season"])
def test_names_stay_text_and_nothing_is_fetched(kind, tmp_path):
    RESULTS[kind]().report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page and "<script" not in page and "http:" not in page and "https:" not in page
    assert page.count("<img") == page.count('<img src="data:image/png') > 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", RESULTS)
def test_in_a_browser_at_the_width_of_a_phone(kind, tmp_path):
    from playwright.sync_api import sync_playwright

    browser_path = os.environ.get("JAXFISH_BROWSER") or shutil.which("chromium")
    assert browser_path, "Install Chromium, or set JAXFISH_BROWSER to its path."
    RESULTS[kind]().report(path := tmp_path / "report.html")
    quiet, events = ["--disable-background-networking", "--disable-component-update", "--disable-sync"], []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser_path, args=quiet).new_page(
            viewport={"width": 360, "height": 740}
        )
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda found: events.append(found))
        page.on("request", lambda request: request.url.startswith(("data:", path.as_uri())) or events.append(request))
        page.goto(path.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("[...document.links].every(link => document.querySelector(link.hash))")
        text = page.inner_text("body")
    assert not events and HOSTILE in text and text.index("The fit converged") < text.index("Estimates")
