from contextlib import closing

from app.demo import DEMO_TWIN, Sample
from app.plugins import declared_in
from app.services.backend import Backend
from app.services.twins import TwinSettings, put_twin
from app.settings import Settings

with closing(Backend(Settings())) as backend:
    put_twin(backend, DEMO_TWIN, TwinSettings())
    for sample in sorted(declared_in("app.demo", Sample), key=lambda sample: sample.position):
        sample.add(backend)
