"""Remake the README's picture: the top of the report on the built-in stock."""

import io
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import ssfilter as sf

model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
    report = sf.compare(model, model.data).report(Path(folder, "report.html"))
    page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
    page.set_viewport_size({"width": 980, "height": 1400})
    page.goto(report.as_uri())
    panel = page.locator("#stock .panel").first.bounding_box()
    picture = page.screenshot(clip={"x": 0, "y": 0, "width": 980, "height": panel["y"] + panel["height"] + 4})
Image.open(io.BytesIO(picture)).convert("RGB").save(
    Path(__file__).parents[1] / "docs/report.png", optimize=True
)
