import json


def test_the_link_is_set_up_and_read_by_command(cli, service, twin, tmp_path):
    def live(*arguments):
        outcome = cli("live", *arguments, "--twin", twin, "--data-dir", service.settings.data_dir)
        assert outcome.status == 0, outcome.err
        return outcome.out

    rules = {"rules": [{"topic": f"{twin}/{{agent}}", "target": "staffing"}]}
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    live("topics", tmp_path / "rules.json")
    assert json.loads(live("topics")) == rules
    live("report", "--conditions", '[{"type": "staffing", "agent": "crew", "count": 3}]')
    assert "staffing of agent crew" in live("conditions")
    assert json.loads(live("arrive", "--orders", '[{"id": "A"}]', "--json")) == {"orders": 1}
    assert json.loads(live("dead-letters", "--retry", "--json")) == {"recorded": 0, "remaining": 0}


def test_a_webhook_is_set_and_deleted_by_command(cli, service, twin, monkeypatch):
    def webhooks(*arguments):
        return cli("webhooks", *arguments, "--twin", twin, "--data-dir", service.settings.data_dir)

    terms = "set", "erp", "--url", service.url, "--events", "job.ended"
    assert "ORDERTWIN_ALLOWED_HOSTS" in webhooks(*terms).err
    monkeypatch.setenv("ORDERTWIN_ALLOWED_HOSTS", service.url.removeprefix("http://"))
    assert "Secret: whsec_" in webhooks(*terms).out
    assert service.url in webhooks("delete", "erp").out
    assert json.loads(webhooks("list", "--json").out) == {"webhooks": []}


def test_the_bridge_names_the_setting_that_is_wrong(cli, monkeypatch, tmp_path):
    assert "set ORDERTWIN_MQTT_URL" in cli("mqtt").err
    monkeypatch.setenv("ORDERTWIN_MQTT_URL", "mqtts://127.0.0.1")
    monkeypatch.setenv("ORDERTWIN_MQTT_CA_FILE", str(tmp_path / "missing.pem"))
    assert "ORDERTWIN_MQTT_CA_FILE must name" in cli("mqtt", "--data-dir", tmp_path).err
