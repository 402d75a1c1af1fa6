"""Park and van der Aalst's three scenarios and a wrong model, through the built-in ERP and through Tryton.

Everything goes over REST to a real service. Each scenario is simulated with seed 0, committed at the paper's
size to a built-in ERP in Postgres, and extracted; the findings come from the extracted log alone. Its first
orders are then committed to a fresh Tryton on SQLite, and to another built-in ERP. The two must refuse the
same commands, as the same kind of fault, and their logs must give the same findings.

`rejected_commands` counts both ERPs, without the wrong model. A rate is commands over the wall time of the
run's job. The first run installs Tryton and sets up its database, which takes a few minutes more.
"""

import time
from dataclasses import dataclass
from typing import Any

from app.core.fields import DAY
from app.erp.examples import ExampleName
from app.services.erp.extractions import ErpExtraction
from app.services.erp.runs import ErpRun
from benchmarks import Figures
from benchmarks.serving import Served, serving
from benchmarks.tryton import Sandbox, sandbox

SCENARIOS: tuple[ExampleName, ...] = ("low-conversion", "price-changes", "cancellations")
TRYTON_COMMANDS = 60


@dataclass(frozen=True)
class Played:
    run: ErpRun
    seconds: float
    extraction: ErpExtraction

    @property
    def refusals(self) -> list[tuple[int, str]]:
        return [(rejection.command, rejection.kind) for rejection in self.run.rejections]


def run() -> Figures:
    with serving(allowed_hosts="127.0.0.1") as served:
        full = {name: _play(served, name) for name in SCENARIOS}
        pairs = [_play_on_both(served, name) for name in SCENARIOS]
        wrong = _play_on_both(served, "wrong-model")
    on_tryton = [tryton for _, tryton in pairs]
    return {
        **{f"{name.replace('-', '_')}_commands": played.run.commands for name, played in full.items()},
        "tryton_commands": sum(played.run.commands for played in on_tryton),
        "rejected_commands": sum(played.run.rejected_commands for played in (*full.values(), *on_tryton)),
        "built_in_commands_per_second": _rate(list(full.values())),
        "tryton_commands_per_second": _rate(on_tryton),
        **_planted(full),
        "tryton_findings_agree": all(a.extraction.findings == b.extraction.findings for a, b in pairs),
        "wrong_model_commands": wrong[0].run.commands,
        **{
            f"wrong_model_{erp}_{fault}": getattr(played.run, fault)
            for erp, played in zip(("built_in", "tryton"), wrong, strict=True)
            for fault in ("omissions", "commissions", "knock_ons")
        },
        "wrong_model_refusals_agree": wrong[0].refusals == wrong[1].refusals,
    }


def _play_on_both(served: Served, name: ExampleName) -> tuple[Played, Played]:
    with sandbox() as tryton:
        return _play(served, name, TRYTON_COMMANDS), _play(served, name, TRYTON_COMMANDS, tryton)


def _play(
    served: Served, name: ExampleName, size: int | None = None, tryton: Sandbox | None = None
) -> Played:
    target = "tryton" if tryton else "built-in"
    twin = f"{name}-{target}-{size or 'full'}"
    served.client.put(f"/v1/twins/{twin}").raise_for_status()
    if tryton:
        served.client.put(f"/v1/twins/{twin}/erp/tryton", json=vars(tryton)).raise_for_status()
    question = {"example": name, "max_commands": size, "as_of": "2021-01-04T08:00:00Z"}
    simulation = served.job(twin, "erp/simulations", json=question)
    request: dict[str, Any] = {part: simulation[part] for part in ("commands", "master_data")}
    began = time.perf_counter()
    result = served.job(twin, "erp/runs", json=request | {"target": target, "commit": True})
    seconds = time.perf_counter() - began
    extraction = served.job(twin, "erp/extractions", json={"source": target})
    return Played(ErpRun.model_validate(result), seconds, ErpExtraction.model_validate(extraction))


def _rate(runs: list[Played]) -> float:
    return sum(played.run.commands for played in runs) / sum(played.seconds for played in runs)


def _planted(full: dict[ExampleName, Played]) -> Figures:
    """Planted are 46.6% and ten days; 79% for P-109; 17.3%, for reasons in the ratio 50:30:15:5."""
    quoted, priced, cancelled = (full[name].extraction.findings for name in SCENARIOS)
    cutoff = quoted.conversion.cutoff
    return {
        "conversion_rate": quoted.conversion.rate,
        "conversion_cutoff_days": cutoff.response_seconds / DAY if cutoff else None,
        "quotations_after_cutoff": cutoff.slower_quotations if cutoff else None,
        "converted_after_cutoff": cutoff.slower_converted if cutoff else None,
        "most_repriced_product": priced.price_changes[0].product,
        "most_repriced_share": priced.price_changes[0].share,
        "cancelled_share": cancelled.cancelled_orders / cancelled.orders,
        "cancellation_reasons": ", ".join(f"{row.reason} ({row.orders})" for row in cancelled.cancellations),
    }
