"""Kept cross-validations, averaged over their seeds and set beside the paper's."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from whl_dask.learn.unions import feature_groups
from whl_dask.store.query.results import KeptResult

#: Su, Tong and Wei's best pooled PCC on their 346 proteins and its k, by level and feature set.
PAPER = {
    ("protein", "whl"): (0.480, 120),
    ("protein", "consensus"): (0.524, 90),
    ("atom", "whl"): (0.842, 150),
    ("atom", "consensus"): (0.862, 70),
}


@dataclass(frozen=True, order=True)
class Setting:
    """What results have in common that differ only in their seed."""

    level: str
    model: str
    features: str
    rows: str
    clusters: str
    folds: int
    modes: int

    @property
    def reads_spectra(self) -> bool:
        """Whether `modes` means anything."""
        groups = feature_groups(self.features)
        return "whl" in groups or (self.model == "predictor" and self.modes > 0)


@dataclass(frozen=True)
class Summary:
    """The scores of one setting, each a mean over the seeds, or None if it is undefined."""

    setting: Setting
    seeds: int
    pcc: float | None
    pcc_sd: float | None
    pcc_within: float | None


def summarise_results(results: Iterable[KeptResult]) -> list[Summary]:
    """One summary per setting, in order. Of results with equal seeds the newest counts."""
    groups: dict[Setting, dict[int, KeptResult]] = {}
    for result in results:
        settings: dict[str, Any] = {"rows": "all", "clusters": ""} | result.settings
        settings["modes"] = settings["modes"] or 0
        if settings.get("epochs"):
            settings["model"] += f", {settings['epochs']} epochs"
        setting = Setting(**{name: settings[name] for name in Setting.__dataclass_fields__})
        groups.setdefault(setting, {})[result.settings["seed"]] = result
    return [
        Summary(
            setting,
            len(seeds),
            *(_mean(seeds.values(), score) for score in ("pcc", "pcc_sd", "pcc_within")),
        )
        for setting, seeds in sorted(groups.items())
    ]


def sweeps(summaries: Iterable[Summary]) -> list[list[Summary]]:
    """The series of three or more summaries that differ only in their number of modes."""
    series: dict[tuple[object, ...], list[Summary]] = {}
    for summary in summaries:
        others = tuple(value for name, value in vars(summary.setting).items() if name != "modes")
        series.setdefault(others, []).append(summary)
    return [points for points in series.values() if len(points) >= 3]


def beside_paper(summaries: Iterable[Summary], level: str, features: str) -> Summary | None:
    """The summary that comes nearest to the paper's protocol for one of its cells."""

    def distance(summary: Summary) -> tuple[object, ...]:
        own = summary.setting
        modes = abs(own.modes - PAPER[level, features][1])
        return own.model == "hist", bool(own.clusters), modes, own.folds != 10, own.model != "gbr"

    cell = (s for s in summaries if (s.setting.level, s.setting.features) == (level, features))
    return min(cell, key=distance, default=None)


def _mean(results: Iterable[KeptResult], score: str) -> float | None:
    values = [result.scores[score] for result in results if result.scores[score] is not None]
    return fmean(values) if values else None
