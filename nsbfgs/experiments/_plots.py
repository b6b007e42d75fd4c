"""The pictures of `compare` and `report`."""

import itertools
import math
import re
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nsbfgs.experiments._environment import PathLike, require_package
from nsbfgs.experiments._outputs import require_replaceable
from nsbfgs.experiments._results_file import Record, has_failed, is_in_local_basin
from nsbfgs.experiments._sheet import Sheet, Unsolved, spread_near_one
from nsbfgs.experiments._study import Instance, Study, basin_note, cost_to, gap_history

FORMATS = "png", "pdf", "svg"
_SMALLEST_GAP = 1e-16
_MOST_PANELS = 12
_OWN_BASINS = "Each gap is to the minimum of the run's own basin, which is not always global."
_GAP = "gap (f − f*) / (1 + |f*|)"


def check_target(path: PathLike) -> None:
    require_package("matplotlib")
    require_replaceable("plot", path, {})
    if Path(path).suffix.lower()[1:] not in FORMATS:
        raise ValueError(f"plot: {path} must end in .png, .pdf or .svg")


def comparison(labels: Sequence[str], records: Sequence[Record], path: PathLike) -> None:
    check_target(path)
    sheet = Sheet({label: label for label in labels}, 1)
    title = str(Instance(*(records[0][name] for name in Instance._fields)))
    _convergence(sheet, sheet.panels[0], dict(zip(labels, records, strict=True)), title)
    sheet.save(path)


def study(study: Study, folder: Path, format: str, sizes: Sequence[int]) -> None:
    for index, (problem, instances) in enumerate(study.by_problem().items(), 1):
        name = re.sub(r"[^A-Za-z0-9-]+", "_", problem)[-60:]
        name += "" if name == problem else f"-{index}"
        for n in sizes or [max(instance.n for instance in instances)]:
            chosen = [instance for instance in instances if instance.n == n]
            ending = f"{name}-n{n}.{format}" if sizes else f"{name}.{format}"
            if chosen:
                _convergence_by_p(study, chosen).save(folder / f"convergence-{ending}")
            if chosen and chosen[0].p is not None:
                sheet = _against(study, chosen, "p", ("calls", "gap"), f"{problem}, n = {n}")
                sheet.save(folder / f"against-p-{ending}")
        sheet = _against(study, instances, "n", ("calls", "seconds"), problem)
        sheet.save(folder / f"against-n-{name}.{format}")
    _profiles(study).save(folder / f"profiles.{format}")


def _convergence_by_p(study: Study, instances: Sequence[Instance]) -> Sheet:
    one_per_p = [next(group) for _, group in itertools.groupby(instances, lambda each: each.p)]
    one_per_p = one_per_p[:: -(-len(one_per_p) // _MOST_PANELS)]
    sheet = Sheet(study.variants, len(one_per_p))
    for panel, instance in zip(sheet.panels, one_per_p, strict=True):
        _convergence(sheet, panel, study.runs[instance], str(instance))
    return sheet


def _convergence(sheet: Sheet, panel: Any, runs: Mapping[str, Record], title: str) -> None:
    for label, record in runs.items():
        points = [
            (calls, max(gap, _SMALLEST_GAP)) for calls, gap in gap_history(record) if calls > 0
        ]
        sheet.draw(panel, label, points, markevery=[-1])
    note = basin_note(runs.values())
    sheet.finish(panel, title, "calls of the objective", _GAP, ("log", "log"), note)


def _note_on(study: Study, instances: Iterable[Instance]) -> str:
    runs = (run for instance in instances for run in study.runs[instance].values())
    return _OWN_BASINS if any(map(is_in_local_basin, runs)) else ""


def _against(
    study: Study, instances: Sequence[Instance], axis: str, fields: Sequence[str], title: str
) -> Sheet:
    """The medians at each value of the axis, of the final gap or of the cost to the tolerance."""
    groups: dict[float, list[Instance]] = defaultdict(list)
    for instance in instances:
        if (value := getattr(instance, axis)) is not None:
            groups[value].append(instance)
    title += ", medians" * any(len(group) > 1 for group in groups.values())
    sheet = Sheet(study.variants, len(fields))
    for panel, field in zip(sheet.panels, fields, strict=True):
        unsolved: Unsolved = defaultdict(dict)
        for label in study.variants:
            points = []
            for value, group in sorted(groups.items()):
                figures = _figures(study, study.of_variant(label, group), field)
                if figures:
                    points.append((value, statistics.median(figures)))
                if math.inf in figures:
                    unsolved[label][value] = figures.count(math.inf), len(figures)
            sheet.draw(panel, label, points)
        x, scale = ("variables n", "log") if axis == "n" else ("exponent p", "linear")
        y = f"final {_GAP}" if field == "gap" else f"{field} to a gap of {study.tolerance:g}"
        sheet.finish(panel, title, x, y, (scale, "log"), _note_on(study, instances))
        if axis == "p":
            spread_near_one(panel, sorted(groups))
        sheet.mark_unsolved(panel, unsolved)
    return sheet


def _figures(study: Study, runs: Sequence[Record], field: str) -> list[float]:
    """A run that gives up early must not look cheap, so an unsolved one counts as infinite."""
    if field == "gap":
        gaps = (math.inf if has_failed(run) else run["gap"] for run in runs)
        return [max(gap, _SMALLEST_GAP) for gap in gaps if gap is not None]
    costs = filter(None, (cost_to(study.tolerance, run) for run in runs))
    return [figure for cost in costs if not math.isnan(figure := getattr(cost, field))]


def _profiles(study: Study) -> Sheet:
    """The performance profile of Dolan and Moré, and the data profile of Moré and Wild."""

    def calls(run: Record | None) -> float | None:
        cost = cost_to(study.tolerance, run)
        return None if cost is None else cost.calls

    costs = {
        label: [calls(runs.get(label)) for runs in study.runs.values()] for label in study.variants
    }
    cheapest = [
        min(filter(None, column), default=math.inf) for column in zip(*costs.values(), strict=True)
    ]
    made = {label: len(row) - row.count(None) for label, row in costs.items()}
    views: dict[str, tuple[str, Sequence[float]]] = {
        "Performance profile": ("calls, as a multiple of the best method's", cheapest),
        "Data profile": ("calls / (n + 1)", [instance.n + 1 for instance in study.runs]),
    }
    sheet = Sheet(study.variants, 2)
    for panel, (title, (name, units)) in zip(sheet.panels, views.items(), strict=True):
        ratios = {
            label: sorted(
                cost / unit
                for cost, unit in zip(row, units, strict=True)
                if cost is not None and cost < math.inf
            )
            for label, row in costs.items()
            if made[label]
        }
        every = list(itertools.chain(*ratios.values())) or [1.0]
        for label, solved in ratios.items():
            steps = [(ratio, (k + 1) / made[label]) for k, ratio in enumerate(solved)]
            points = [(min(every), 0.0), *steps, (2 * max(every), len(solved) / made[label])]
            sheet.draw(panel, label, points, drawstyle="steps-post", markevery=[-1])
        panel.set_ylim(-0.03, 1.03)
        fraction = f"fraction of runs solved to a gap of {study.tolerance:g}"
        sheet.finish(panel, title, name, fraction, ("log", "linear"), _note_on(study, study.runs))
    return sheet
