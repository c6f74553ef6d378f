import pytest
from playwright.sync_api import expect

from tests.rig import browser
from tests.rig.reviews import commitment_failure
from tests.rig.samples import encoded, instance
from tests.rig.server import related

pytestmark = pytest.mark.slow


def test_images_that_lack_pixels_are_listed_and_accepted(chromium, start):
    server, first = start(), instance(Rows=None)
    others = [instance(first, Rows=512) for _ in range(6)]
    assert server.post(related(*map(encoded, [first, *others]))).status_code == 202
    with browser.opened(chromium) as page:
        page.goto(f"{server.root}/#/qa")
        expect(page.get_by_text("The image has no Rows")).to_be_visible()
        expect(page.get_by_text("And 2 more images.")).to_be_visible()
        browser.photograph(page, "qa-pixels")
        page.get_by_role("button", name="No, keep them as they are").click()
        page.get_by_role("button", name="Confirm").click()
        expect(page.get_by_text("Nothing here needs a decision.")).to_be_visible()
        assert page.faults == []
    assert commitment_failure(server, first) == 0
