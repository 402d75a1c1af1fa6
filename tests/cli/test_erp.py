import json

from app.erp import files
from app.erp.sap import SAP_MAPPINGS
from tests.erp.shop import commands


def test_a_wrong_model_is_caught_with_no_server(cli, tmp_path):
    path = tmp_path / "commands.json"
    assert cli("erp", "simulate", "--example", "wrong-model", "--max-commands", 40, "-o", path).status == 0
    outcome = cli("erp", "run", path, "--json")
    refused = {
        (rejection["activity"], rejection["kind"]) for rejection in json.loads(outcome.out)["rejections"]
    }
    assert outcome.status == 3
    assert ("change_price", "commission") in refused
    assert ("create_inquiry", "omission") not in refused  # the file brought its master data
    assert "need a --twin" in cli("erp", "run", path, "--commit").err


def test_commands_and_mappings_go_from_one_format_to_another_and_on_to_sap(cli, tmp_path):
    cmd, as_json, amap, calls = (tmp_path / name for name in ("a.cmd", "a.json", "a.amap", "calls.json"))
    cmd.write_bytes(files.write_cmd(commands("order deliver"), "Asia/Tokyo"))
    cli("erp", "convert", cmd, "--timezone", "Asia/Tokyo", "-o", as_json)
    assert files.read_commands(as_json.read_bytes()) == commands("order deliver")
    amap.write_text(cli("erp", "mappings", "--target", "sap", "--format", "amap").out)
    assert files.read_activities(amap.read_bytes()) == SAP_MAPPINGS.activities
    assert "No value for SHIP_POINT" in cli("erp", "sap", as_json, "--amap", amap, "-o", calls).err
    assert len(json.loads(calls.read_bytes())["calls"]) == 4
    assert f"{amap}: the XML needs one <commands>" in cli("erp", "run", amap).err
