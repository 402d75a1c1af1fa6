"""Path planning for vehicles: Hybrid A* with Dubins curves, behind a cache of routes."""

from app.jobshop.routing.roadmap import Place, Roadmap, Route, Way, roadmap_of

__all__ = ["Place", "Roadmap", "Route", "Way", "roadmap_of"]
