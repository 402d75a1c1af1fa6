import json
from datetime import UTC, datetime

import pytest

from app.core.errors import InvalidInput
from app.erp import files
from app.erp.commands import Command
from app.erp.transactions import MAPPINGS

ORDER = """<commands>
  <command>
    <activity>place_order</activity>
    <resource>Jörg</resource>
    <timestamp>2021-02-23 10:00:00</timestamp>
    <orderId>500004312</orderId>
    <docType> TA </docType>  <!-- standard -->
    <materialList>P-101,P-103</materialList>
  </command>
</commands>"""


@pytest.mark.parametrize(
    "content",
    [
        ORDER.encode(),
        f"<configurations>{ORDER}</configurations>".encode("utf-8-sig"),
        f'\n<?xml version="1.0" encoding="UTF-16"?>{ORDER}'.replace("\n", "\r\n").encode("utf-16"),
        f'<?xml version="1.0" encoding="ISO-8859-1"?>{ORDER}'.encode("latin-1"),
        json.dumps(
            [
                {
                    "activity": "place_order",
                    "resource": "Jörg",
                    "timestamp": "2021-02-23T10:00:00",
                    "values": {"orderId": 500004312, "docType": " TA", "materialList": ["P-101", "P-103"]},
                }
            ]
        ).encode("utf-16"),
    ],
    ids=["bare", "wrapped", "utf-16", "latin-1", "json"],
)
def test_a_command_reads_the_same_however_it_was_saved(content):
    assert files.read_commands(content, "Europe/Berlin") == [
        Command(
            activity="place_order",
            resource="Jörg",
            timestamp=datetime(2021, 2, 23, 9, tzinfo=UTC),
            values={"orderId": "500004312", "docType": "TA", "materialList": "P-101,P-103"},
        )
    ]


def test_commands_survive_cmd_with_markup_and_through_a_repeated_hour():
    commands = [
        Command(
            activity="a & b", timestamp=datetime(2021, 10, 31, hour, 30, tzinfo=UTC), values={"x": "</x>"}
        )
        for hour in (0, 1)
    ]
    assert files.read_commands(files.write_cmd(commands, "Europe/Berlin"), "Europe/Berlin") == commands


def test_mappings_survive_xml_and_json():
    activities, parameters = MAPPINGS.activities | {"chat": ()}, MAPPINGS.parameters | {"mood": None}
    as_json = json.dumps({"activities": activities, "parameters": parameters}).encode()
    assert files.read_activities(files.write_amap(activities)) == files.read_activities(as_json) == activities
    assert files.read_parameters(files.write_pmap(parameters)) == files.read_parameters(as_json) == parameters


def test_a_mapping_may_be_in_lower_case_and_list_its_transactions():
    amap = b'<transactionmapping><string key="bill " value="ship, invoice"/></transactionmapping>'
    assert files.read_activities(amap) == {"bill": ("ship", "invoice")}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (ORDER.replace("2021-02-23", "02/03/21"), "line 2: '02/03/21 10:00:00' is no timestamp"),
        (ORDER.replace("<activity>place_order</activity>", ""), "line 2, activity: Field required"),
        (ORDER.replace("docType", "orderId"), "line 7: <orderId> must occur once"),
        (ORDER.replace("docType", "orderid"), "are the same name"),
        (ORDER[:-5], "not well-formed"),
        (f'<!DOCTYPE c [<!ENTITY e "x">]>{ORDER}', "entities"),
        ("<parameterMapping/>", "needs one <commands>"),
        ("<commands/>", "no commands"),
        ("", "is empty"),
        ("activity,timestamp", "not valid JSON"),
        ('[{"activity": "a", "timestamp": "2021-01-01", "values": {"x": ["1,5"]}}]', "without commas"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(content, cause):
    with pytest.raises(InvalidInput, match=cause):
        files.read_commands(content.encode())


def test_an_encoding_is_never_guessed():
    with pytest.raises(InvalidInput, match="save it as UTF-8"):
        files.read_commands(ORDER.encode("cp1252"))
