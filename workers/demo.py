"""The quote worker of `ordertwin serve --demo`. It adds the samples first, having their engines loaded."""

from contextlib import closing

from app.core.imports import loading
from app.services.backend import Backend
from app.settings import Settings
from workers import worker

if __name__ == "__main__":
    with loading():
        from app.demo.samples import add_samples
    with closing(Backend(Settings())) as backend:
        add_samples(backend)
    worker.main(["quotes"])
