"""The examples of the tutorials and of the pages on models, discovery and accuracy; and all links."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.services.jobs.test_recurring import eventually

ROOT = Path(__file__).parents[2]
PRELUDE = f"""set -e
ordertwin() {{ "{sys.executable}" -P -m app "$@"; }}
python() {{ "{sys.executable}" "$@"; }}
curl() {{ command curl -sSf --noproxy '*' "$@"; echo; }}
"""


def blocks(page, mark):
    return re.findall(rf"```{mark}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


@pytest.mark.skipif(not shutil.which("curl"), reason="the tutorial uses curl")
@pytest.mark.slow
def test_the_tutorial_runs_word_for_word(service, client, twin, run_job, tmp_path):
    (tmp_path / "app").symlink_to(ROOT / "app")
    script = "".join(blocks("tutorials/order-table.md", "sh")).replace(
        "http://127.0.0.1:8000/v1/twins/orders", f"{service.url}/v1/twins/{twin}"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT), "COLUMNS": "200"}
    done = subprocess.run(
        ["bash", "-c", PRELUDE + script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "For new orders the twin" in done.stdout
    quote, promises, *mirrored = map(json.loads, done.stdout.splitlines()[-4:])
    assert [job["result"]["changes"]["removed"] for job in mirrored] == [1, 1]
    assert [entry["promise_at"] for entry in promises["promises"]] == [quote["result"]["promise_at"]]

    (backtest,) = blocks("guides/accuracy.md", "json backtests")
    assert run_job(twin, "backtests", json=json.loads(backtest))["new_orders"]["orders"] >= 20
    (refresh,) = blocks("guides/learning.md", "json discoveries")
    run_job(twin, "discoveries", json=json.loads(refresh))
    assert client.get(f"/v1/twins/{twin}/model/versions").json()["versions"][-1]["origin"] == "refreshed"


@pytest.mark.skipif(not shutil.which("curl"), reason="the tutorial uses curl")
@pytest.mark.slow
def test_the_tutorial_on_a_live_erp_ends_with_dates_in_the_erp(service, client, twin, tmp_path):
    def run(script):
        address = f"{service.url}/v1/twins/{twin}"
        script = f"T={address}\n" + script.replace("http://127.0.0.1:8000/v1/twins/erp", address)
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        return subprocess.check_output(["bash", "-c", PRELUDE + script], cwd=tmp_path, env=environment)

    def dates():
        feed, written = run(reading).decode().splitlines()
        in_feed = {entry["order_id"]: entry["p90_at"][:10] for entry in json.loads(feed)["changes"]}
        return in_feed, dict(re.findall(r"\('(.*?)', '(.*?)'\)", written))

    (tmp_path / "app").symlink_to(ROOT / "app")
    *setting_up, reading = blocks("tutorials/live-erp.md", "sh")
    run("".join(setting_up))
    eventually(lambda: "SO-1604" in (both := dates())[1] and both[0] == both[1])
    client.delete(f"/v1/twins/{twin}/sources/erp").raise_for_status()


def test_the_sample_model_can_be_quoted_from(client, twin, run_job):
    (model,) = blocks("reference/model.md", "json model")
    client.put(f"/v1/twins/{twin}/model", json=json.loads(model)).raise_for_status()
    lead_time = run_job(twin, "quotes", json={"quantiles": [0.01]})["lead_time_seconds"]
    assert lead_time["quantiles"][0] > 30 * 60  # packing alone takes that


def test_every_link_between_pages_leads_to_a_file_and_a_heading():
    pages = [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]
    for page in pages:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}
                assert anchor in slugs, f"{page.name}: {file}#{anchor}"
