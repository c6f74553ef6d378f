"""The stock OHIF viewer on another origin, set up as docs/viewers.md says. See `make test-ohif`."""

import io
import mimetypes
import os
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.rig import browser, relay, samples, tools
from tests.rig.server import wait_for

pytestmark = [pytest.mark.long, pytest.mark.timeout(600)]

PAGE = (Path(__file__).parents[2] / "docs" / "viewers.md").read_text()
IMAGES = ("examples_ybr_color.dcm", "examples_jpeg2k.dcm", "MR_small_jpeg_ls_lossless.dcm")


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


def pixels(page):
    """The middle of the viewport, clear of the text in its corners."""
    picture = Image.open(io.BytesIO(page.locator("[data-cy=viewport-pane]").first.screenshot()))
    width, height = picture.size
    return np.asarray(
        picture.convert("RGB").crop((width // 4, height // 4, width * 3 // 4, height * 3 // 4)), int
    )


@pytest.mark.parametrize("has_token", [False, True])
def test_it_lists_draws_and_opens_documents(chromium, start, has_token):
    dist, replaced = Path(os.environ.get("FILMROOM_TEST_OHIF") or tools.lacking("OHIF")), {}

    def serve(request):
        name = request.path.partition("?")[0].lstrip("/")
        name = name if (dist / name).is_file() and ".." not in name else "index.html"
        content = replaced[name].encode() if name in replaced else (dist / name).read_bytes()
        return 200, {"Content-Type": mimetypes.guess_type(name)[0] or "text/plain"}, content

    with relay.serving(serve) as origin, browser.opened(chromium) as page:
        server = start(block("toml").replace("http://127.0.0.1:3000", origin))
        configuration = block("js").replace("http://127.0.0.1:8080", server.root)
        replaced |= {"app-config.js": configuration, "init-service-worker.js": "", "sw.js": ""}
        images = [
            server.store(*samples.ct_series(3)),
            *(server.store(samples.renamed(n)) for n in IMAGES),
        ]
        report, letter = server.store(samples.renamed("reportsi.dcm")), server.store(samples.pdf())
        token = (
            server.api("POST", "tokens", {"name": "ohif", "role": "reader"})["token"]
            if has_token
            else ""
        )
        asked, statuses = [], set()
        page.on("request", lambda request: asked.append(request.url))
        page.on("response", lambda r: r.url.startswith(server.root) and statuses.add(r.status))
        page.add_init_script("localStorage.setItem('shownTours', '[\"basicViewerTour\"]')")

        def view(study):
            page.goto(f"{origin}/viewer?StudyInstanceUIDs={study.StudyInstanceUID}")

        page.goto(f"{origin}/" + f"#token={token}" * has_token)
        expect(page.get_by_text("CompressedSamples, CT1")).to_be_visible(timeout=60_000)
        browser.photograph(page, "ohif-list")
        for number, each in enumerate(images):
            view(each)
            wait_for(lambda: len(np.unique(pixels(page))) > 50, 90)
            browser.photograph(page, f"ohif-{number}")
            assert (np.ptp(pixels(page), axis=2) > 40).any() or number != 2
        view(report)
        expect(page.get_by_text("Section Heading").first).to_be_visible(timeout=60_000)
        browser.photograph(page, "ohif-report")
        view(letter)
        wait_for(lambda: (np.abs(pixels(page) - [255, 0, 0]).sum(2) < 30).mean() > 0.1, 60)
        browser.photograph(page, "ohif-pdf")
    assert statuses <= {200, 204, 304}
    assert not [url for url in asked if url.startswith("http") and "//127.0.0.1:" not in url]
