import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    if (path := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("there is no Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield (chromium := playwright.chromium.launch(executable_path=path))
        chromium.close()


@pytest.fixture
def opened(browser):
    """Opens a page as a new reader. The page must raise no error, and ask for nothing else."""
    context = browser.new_context(viewport={"width": 1366, "height": 768})
    faults = []

    def open_page(path):
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on(
            "request",
            lambda request: (
                request.url.startswith(("data:", "blob:", path.as_uri())) or faults.append(request)
            ),
        )
        page.goto(path.as_uri())
        page.wait_for_selector(".row")
        return page

    yield open_page
    context.close()
    assert not faults
