"""The flow diagram, as inline SVG. Points are complex numbers, in pixels, with y downwards."""

import cmath
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.model.dynamics import Flow
from ensemble.report.diagram_grid import arrange
from ensemble.report.markup import Markup, tag

MOST_STATES, MOST_ARROWS = 40, 120
_MOST_LABELLED, _LONGEST_LABEL, _LONGEST_NAME = 10, 16, 24
_BOX_HEIGHT, _ROW, _STUB = 36, 104, 24
_LETTER, _SMALL_LETTER = 9.0, 6.4  # generous widths, since the reader's font is not known
_BENDS = (0, 30, -30, 48, -48, 70, -70, 100, -100)
_ALONG = np.linspace(0, 1, 81)


class Box(NamedTuple):
    centre: complex
    half: complex

    def holds(self, points: np.ndarray, margin: float) -> np.ndarray:
        offset = points - self.centre
        return (abs(offset.real) < self.half.real + margin) & (abs(offset.imag) < self.half.imag + margin)

    @property
    def corners(self) -> list[complex]:
        return [self.centre - self.half, self.centre + self.half]


def flow_diagram(
    states: Sequence[str],
    infected: Collection[str],
    flows: Iterable[tuple[str, Flow]],
    spell: Callable[[str], tuple[str, str]],
) -> Markup | None:
    """Flows with the same ends share an arrow. `spell` gives a state's letter and subscript. None if too large."""
    arrows: dict[tuple[str | None, str | None], list[tuple[str, Flow]]] = {}
    for name, flow in flows:
        arrows.setdefault((flow.source, flow.target), []).append((name, flow))
    if not arrows or len(states) > MOST_STATES or len(arrows) > MOST_ARROWS:
        return None
    infects = {ends: any(flow.new_infection for _, flow in shared) for ends, shared in arrows.items()}
    titles = {ends: ", ".join(name for name, _ in shared if name) for ends, shared in arrows.items()}
    links = {(a, b): infects[a, b] for a, b in arrows if a and b and a != b}
    longest = max((len(titles[link]) for link in links), default=0)
    labelled = len(links) <= _MOST_LABELLED and 0 < longest <= _LONGEST_LABEL

    cells, spelt = arrange(states, links), {state: [_cut(part) for part in spell(state)] for state in states}
    width = max(48, *(18 + _LETTER * len(letter) + _SMALL_LETTER * len(sub) for letter, sub in spelt.values()))
    step = width + max(64, 20 + _SMALL_LETTER * longest * labelled)
    room = 1.7 if len(links) > 2.5 * len(states) else 1
    boxes = {s: Box(room * complex(x * step, y * _ROW), complex(width, _BOX_HEIGHT) / 2) for s, (x, y) in cells.items()}
    canvas = _Canvas(list(boxes.values()))
    curves = {}
    for a, b in sorted(links, key=lambda link: abs(boxes[link[0]].centre - boxes[link[1]].centre)):
        curves[a, b] = canvas.route(boxes[a], boxes[b], aside=5 if (b, a) in links else 0)
    parts = [_arrow(curve, infects[link], titles[link]) for link, curve in curves.items()]
    for source, target in sorted((ends for ends in arrows if None in ends), key=lambda ends: ends[0] is None):
        line = canvas.stub(boxes[source or target or ""], leaving=target is None)
        parts.append(_arrow(line, infects[source, target], titles[source, target]))
    for link in curves if labelled else ():
        at = canvas.label(curves[link], _SMALL_LETTER * len(titles[link]))
        parts.append(tag("text", titles[link], x=round(at.real), y=round(at.imag + 4), class_="label"))
    parts += [_state(boxes[state], spelt[state], state in infected) for state in states]
    return canvas.svg(parts)


class _Canvas:
    """Remembers what is drawn, so that each new part takes the clearest of the places open to it."""

    def __init__(self, boxes: list[Box]) -> None:
        self.boxes, self.ink, self.texts = boxes, np.zeros(0, complex), np.zeros(0, complex)

    def route(self, source: Box, target: Box, aside: float) -> np.ndarray:
        """A line, or a parabola around what is in its way. It is moved `aside` to leave room for the way back."""
        normal = -1j * (chord := target.centre - source.centre) / abs(chord)
        others = [box for box in self.boxes if box not in (source, target)]
        best, lowest = self.ink, math.inf
        middle = np.mean([box.centre for box in self.boxes])
        outwards = -1 if ((source.centre + chord / 2 - middle) / normal).real < -1 else 1
        for bend in (outwards * size for size in _BENDS):
            curve = source.centre + chord * _ALONG + normal * (aside + 4 * bend * _ALONG * (1 - _ALONG))
            curve = curve[~source.holds(curve, 1) & ~target.holds(curve, 2)]
            cost = 100 * sum(box.holds(curve, 7).sum() for box in others) + self._crowding(curve, 5) + abs(bend) / 2
            if cost < lowest:
                best, lowest = curve, cost
            if lowest < _BENDS[1] / 2:
                break
        return self._inked(best)

    def stub(self, box: Box, leaving: bool) -> np.ndarray:
        """A short arrow from a state to nowhere, or the reverse. Deaths prefer to go down, and births to come down."""
        lines = []
        for degrees in (90, 55, 125, -90, -55, -125, 0, 180):
            ray = box.centre + cmath.rect(1, math.radians(degrees if leaving else -degrees)) * np.arange(0, 200, 2)
            lines.append(ray[~box.holds(ray, 1)][: _STUB // 2 + 1])
        line = self._inked(min(lines, key=lambda line: self._crowding(line, 10)))
        return line if leaving else line[::-1]

    def label(self, curve: np.ndarray, width: float) -> complex:
        """The centre of a text beside the curve."""
        places = []
        for share, side in itertools.product((0.5, 0.65, 0.35), (-1j, 1j)):
            index = int(share * (len(curve) - 1))
            normal = side * (curve[index + 1] - curve[index]) / abs(curve[index + 1] - curve[index])
            reach = abs(normal.real) * width / 2 + abs(normal.imag) * 6 + 4
            places.append(Box(curve[index] + normal * reach, complex(width / 2, 6)))

        def outline(place: Box) -> np.ndarray:
            return place.centre + np.add.outer(np.linspace(-width, width, 15) / 2, [-5j, 5j]).ravel()

        def clutter(place: Box) -> float:
            covered = sum(box.holds(outline(place), 0).sum() for box in self.boxes)
            return 5 * covered + place.holds(self.ink, 1).sum() + 0.2 * place.holds(self.texts, 10).sum()

        self.texts = np.r_[self.texts, self._inked(outline(best := min(places, key=clutter)))]
        return best.centre

    def svg(self, parts: list[Markup]) -> Markup:
        points = np.r_[self.ink, [corner for box in self.boxes for corner in box.corners]]
        left, top = round(points.real.min()) - 8, round(points.imag.min()) - 8
        width, height = round(points.real.max()) + 8 - left, round(points.imag.max()) + 8 - top
        return tag(
            "svg",
            *parts,
            viewBox=f"{left} {top} {width} {height}",
            style=f"max-width:{width * 1.15:.0f}px;min-width:{width * 0.66:.0f}px",
            role="img",
            aria_label="Flow diagram of the model",
        )

    def _crowding(self, points: np.ndarray, within: float) -> int:
        near = self.ink[abs(self.ink - points.mean()) < abs(points - points.mean()).max() + within]
        return int((abs(np.subtract.outer(points, near)) < within).any(axis=1).sum())

    def _inked(self, points: np.ndarray) -> np.ndarray:
        self.ink = np.r_[self.ink, points]
        return points


def _arrow(curve: np.ndarray, infects: bool, title: str) -> Markup:
    """The points are evenly spaced in the parabola's parameter, so three of them give its control point."""
    start, tip = curve[0], curve[-1]
    middle = (curve[len(curve) // 2] + curve[(len(curve) - 1) // 2]) / 2
    heading = (tip - curve[-2]) / abs(tip - curve[-2])
    control, base = 2 * middle - (start + tip) / 2, tip - 8 * heading
    return tag(
        "g",
        tag("title", title) if title else "",
        tag("path", d=f"M{_pairs(start)}Q{_pairs(control, base)}"),
        tag("polygon", points=_pairs(tip, base + 3.5j * heading, base - 3.5j * heading)),
        class_="arrow infection" if infects else "arrow",
    )


def _state(box: Box, name: Sequence[str], infected: bool) -> Markup:
    (letter, subscript), corner, size = name, box.corners[0], 2 * box.half
    lowered = tag("tspan", subscript, dy=4) if subscript else ""
    return tag(
        "g",
        tag("rect", x=round(corner.real), y=round(corner.imag), width=round(size.real), height=round(size.imag), rx=6),
        tag("text", letter, lowered, x=round(box.centre.real), y=round(box.centre.imag + 5)),
        class_="state infected" if infected else "state",
    )


def _pairs(*points: complex) -> str:
    return " ".join(f"{point.real:.1f},{point.imag:.1f}" for point in points)


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 7]}…{text[-6:]}"
