from tests.analysis.promises.test_days import export


def test_a_stated_capacity_outlasts_a_rediscovery_until_it_is_forgotten(client, twin, run_job):
    def basis_after(**request):
        run_job(twin, "discoveries", json=request)
        return client.get(f"/v1/twins/{twin}/model").json()["capacities"]["Check"]["basis"]

    run_job(twin, "imports", content=export())
    assert basis_after(capacity={"per_day": {"Check": 10}}) == "stated"
    assert basis_after() == "stated"
    assert basis_after(capacity={}) == "unknown"
