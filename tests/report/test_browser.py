"""Reports in headless Chromium."""

import shutil

import pytest

# Pairs of texts that overlap, texts that leave their picture, and pictures with nothing in them.
FAULTS = """() => {
  const faults = [];
  if (document.documentElement.scrollWidth > innerWidth) faults.push("the page is wider than the screen");
  for (const table of innerWidth > 1000 ? document.querySelectorAll(".scroll") : [])
    if (table.scrollWidth > table.clientWidth) faults.push(`${table.ariaLabel} is too wide`);
  for (const svg of document.querySelectorAll(".picture > svg")) {
    const box = svg.getBoundingClientRect(), name = svg.parentNode.ariaLabel;
    if (!box.width) continue;
    if (!svg.querySelector("[clip-path], image")) faults.push(`${name} is empty`);
    const texts = [...svg.querySelectorAll("text")].map(t => [t.textContent, t.getBoundingClientRect()]);
    texts.forEach(([words, a], k) => {
      if (Math.max(box.left - a.left, a.right - box.right, box.top - a.top, a.bottom - box.bottom) > 1)
        faults.push(`${name} clips ${words}`);
      for (const [others, b] of texts.slice(k + 1))
        if (a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 2 && b.top < a.bottom - 2)
          faults.push(`${name} has ${words} over ${others}`);
    });
  }
  return faults;
}"""


@pytest.fixture(scope="module")
def browser():
    driver = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    if not (
        program := next(
            filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
        )
    ):
        pytest.skip("Chromium is not on the PATH")
    with driver.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nile", "assessment", "advice", "points", "study", "awkward"])
def test_a_report_is_whole_and_asks_for_nothing(name, browser, request, tmp_path):
    address = request.getfixturevalue(name).report(tmp_path / "report.html").as_uri()
    page, events = browser.new_page(offline=True), []
    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", lambda error: events.append(str(error)))
    page.on("request", lambda asked: events.append(asked.url))
    page.goto(address)
    assert page.locator("figure").count() >= (1 if name == "advice" else 3)
    for width in (1100, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(FAULTS) == []
    assert [event for event in events if not event.startswith("data:")] == [address]
    assert page.locator("script, b").count() == 0
    if name == "awkward":
        assert page.locator("#observations h4").text_content() == "=<b>$a_1$</b>[red]"
        assert "_$x$" in page.locator("#observations .wide text").all_text_contents()
