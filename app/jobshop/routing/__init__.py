"""How vehicles find their way across the floor."""

from app.jobshop.routing.roadmap import Place, Roadmap, Route, Way, roadmap_of

__all__ = ["Place", "Roadmap", "Route", "Way", "roadmap_of"]
