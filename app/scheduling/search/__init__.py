"""A compiled anytime search: the best dispatch rule's plan, improved by simulated annealing."""

from app.scheduling.search.rounds import Risk, best_dispatch, search, tightened

__all__ = ["Risk", "best_dispatch", "search", "tightened"]
