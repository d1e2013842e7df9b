"""Puts populations in order, and gives a step of delay to each loop that a graph leaves without.

NIR's time is continuous, so a loop needs no ``Delay`` there. In steps it does.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

from hardware_models.network import INPUT, Projection, Source

logger = logging.getLogger(__name__)


def forward_order(projections: Sequence[Projection], output: str) -> list[str]:
    """Each population after those that feed it, as far as loops allow, and the output last."""
    distance: dict[Source, int] = {output: 0}
    nearest_first: list[Source] = [output]
    for name in nearest_first:  # which grows as the loop finds further sources
        for projection in projections:
            if projection.target == name and projection.source not in distance:
                distance[projection.source] = distance[name] + 1
                nearest_first.append(projection.source)

    def targets(source: Source) -> list[str]:
        """Sorted so that the search, which pops them, enters a loop farthest from the output."""
        names = [each.target for each in projections if each.source == source]
        return sorted(names, key=distance.__getitem__)

    finished: list[str] = []
    seen: set[str] = set()
    path: list[tuple[Source, list[str]]] = [(INPUT, targets(INPUT))]
    while path:
        source, onward = path[-1]
        if not onward:
            path.pop()
            if source is not INPUT and source != output:
                finished.append(source)
        elif (target := onward.pop()) not in seen:
            seen.add(target)
            path.append((target, targets(target)))
    return [*reversed(finished), output]


def close_loops(projections: Sequence[Projection], order: Sequence[str]) -> list[Projection]:
    """Delay each projection that leads back in ``order`` and closes a loop without any delay."""
    closed = list(projections)
    for index, projection in enumerate(projections):
        if projection.source is INPUT or projection.delay_steps:
            continue
        leads_back = order.index(projection.target) <= order.index(projection.source)
        if leads_back and projection.source in _reached_at_once(projection.target, closed):
            closed[index] = replace(projection, delay_steps=1)
            if projection.source != projection.target:
                logger.warning(
                    "A loop over several layers has no Delay, so the projection %s is taken to "
                    "arrive one step late. Add a Delay node to choose otherwise.",
                    projection,
                )
    return closed


def _reached_at_once(start: str, projections: Sequence[Projection]) -> list[str]:
    """The populations that a spike of ``start`` can reach within its own step."""
    reached = [start]
    for name in reached:
        for each in projections:
            if each.source == name and not each.delay_steps and each.target not in reached:
                reached.append(each.target)
    return reached
