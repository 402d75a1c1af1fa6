"""Schedules, their evaluation by simulation, closed-loop replanning and worklists."""
