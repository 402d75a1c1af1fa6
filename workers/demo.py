"""The quote worker of `ordertwin serve --demo`. It adds the samples first, having their engines loaded."""

from contextlib import closing, suppress

from app.demo import DEMO_TWIN, Sample
from app.plugins import declared_in
from app.services.backend import Backend
from app.services.problems import TooMany
from app.services.twins import TwinSettings, put_twin
from app.services.warming import loading
from app.settings import Settings
from workers import worker


def add_samples(backend: Backend) -> None:
    with loading():
        samples = declared_in("app.demo", Sample)
    put_twin(backend, DEMO_TWIN, TwinSettings())
    for sample in sorted(samples, key=lambda sample: sample.position):
        with suppress(TooMany):  # a full queue must not keep the service from starting
            sample.add(backend)


if __name__ == "__main__":
    with closing(Backend(Settings())) as backend:
        add_samples(backend)
    worker.main(["quotes"])
