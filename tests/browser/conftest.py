"""The demo service, and a real Chromium in front of it."""

import shutil

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE = 120_000  # milliseconds; on a first run the workers may still be compiling
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    from app.runtime.service import running_service
    from app.settings import Settings

    folder = tmp_path_factory.mktemp("demo")
    settings = Settings(
        data_dir=folder, database_url=None, redis_url=None, source_folders=str(folder / "exports")
    )
    with running_service(settings, "127.0.0.1", 0, demo=True) as running:
        with httpx.Client(base_url=running.url, trust_env=False, timeout=90) as client:
            for job in client.get("/v1/twins/demo/jobs", params={"limit": 100}).json()["jobs"]:
                while not job["ended_at"]:  # the demo's answers come in after the start
                    job = client.get(f"/v1/jobs/{job['id']}?wait=60").json()
        yield running


@pytest.fixture(scope="session")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.fail("there is no chromium on PATH; on Debian: apt-get install chromium", pytrace=False)
    expect.set_options(timeout=PATIENCE)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=QUIET) as it,
    ):
        yield it


@pytest.fixture
def page(browser, service):
    """Fails its test on an error in a script, a breach of the security policy or a request to another host.

    The browser's time zone is no twin's, so a time that is shown in it stands out.
    """
    faults = []

    def hear(message):
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    def watch(request):
        if not request.url.startswith(("http://127.0.0.1:", "data:", "blob:")):
            faults.append(request.url)

    with browser.new_context(base_url=service.url, timezone_id="America/Los_Angeles") as context:
        context.set_default_timeout(PATIENCE)
        page = context.new_page()
        page.on("console", hear)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("request", watch)
        yield page
    assert faults == []
