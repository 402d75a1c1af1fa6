"""Adds the samples of `ordertwin serve --demo`, and ends, so that no worker keeps all of their engines."""

from contextlib import closing

from app.core.imports import loading
from app.services.backend import Backend
from app.settings import Settings

if __name__ == "__main__":
    with loading():
        from app.demo.samples import add_samples
    with closing(Backend(Settings())) as backend:
        add_samples(backend)
