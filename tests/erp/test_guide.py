"""The examples in the pages on ERP integration, as they stand there."""

import json
import re
from pathlib import Path

from pydantic import TypeAdapter

from app.core.fields import DAY
from app.erp.commands import Command, Mappings
from app.erp.examples import example
from app.erp.files import read_commands
from app.erp.script import Script, simulate
from app.erp.transactions import TRANSACTIONS, MasterData
from app.erp.transformation import transform
from tests.erp.shop import START, built_in, run, succeeded

DOCS = Path(__file__).parents[2] / "docs"
GUIDE = "".join((DOCS / page).read_text("utf-8") for page in ("guides/erp.md", "reference/erp-commands.md"))


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)\n```", GUIDE, re.DOTALL)


def test_each_request_succeeds(client, twin):
    job, requests = "", "\n\n".join(blocks("http")).split("\n\n")
    assert len(requests) > 5
    for request in requests:
        line, _, body = request.replace("/shop", f"/{twin}").replace("JOB", job).partition("\n")
        answer = client.request(*line.split(), json=json.loads(body or "null")).raise_for_status()
        if "Location" in answer.headers:
            job = succeeded(client, answer.json())["id"]
    client.delete(f"/v1/twins/{twin}/recurring-jobs/tryton").raise_for_status()


def test_the_script_and_the_commands_are_accepted_by_the_built_in_erp():
    shop, script = example("cancellations"), TypeAdapter(Script).validate_json(blocks("json")[0])
    simulated = [command for command in simulate(shop.model, script, START, DAY) if command.values]
    tally = run(built_in(shop.master_data), simulated + read_commands(blocks("xml")[0].encode()))
    assert (tally.rejections, tally.executed) == ([], len(simulated) + 1)
    assert tally.ids["delivery"]


def test_the_master_data_is_what_the_command_needs():
    given, master_data = read_commands(blocks("xml")[0].encode()), blocks("json")[2]
    assert run(built_in(MasterData.model_validate_json(master_data)), given).accepted_commands == 1
    assert run(built_in(MasterData()), given).omissions == 1


def test_the_mappings_split_one_activity_and_hide_another():
    given = [
        Command(activity=name, timestamp=START.as_of, values={"mood": "good"}) for name in ("Bill", "Chat")
    ]
    executions = transform(given, Mappings.model_validate_json(blocks("json")[1]), TRANSACTIONS).executions
    assert [(e.transaction, e.parameters) for e in executions] == [("ship_goods", {}), ("create_invoice", {})]
