"""A study's keys as types, so that an editor can complete and check them. A test holds them against conf/."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias, TypedDict

from ensemble.arrays import Raw

Value: TypeAlias = float | str  # a number, or an expression
Named: TypeAlias = Mapping[str, Raw]
Names: TypeAlias = Sequence[str]
TableSpec: TypeAlias = Raw  # a path, a mapping with `file` or `values`, or a pandas frame


class TimeKeys(TypedDict, total=False):
    start: Value
    end: Value
    method: Literal["auto", "rk4", "taylor", "runge_kutta", "stiff"] | str
    dt: Value | None
    rtol: float
    save_every: float
    period: Value


class FigureKeys(TypedDict, total=False):
    width: float | Literal["single", "double"]
    height: float
    dpi: int


class ModelKeys(TypedDict, total=False):
    """The keys that say what one run is."""

    params: Named
    initial: Named
    define: Named
    time: TimeKeys
    interventions: Sequence[Named]
    inputs: Named
    strata: Named
    infected: Names
    new_infections: Mapping[str, str]
    disease_free: Named
    region: Names


class RunKeys(ModelKeys, total=False):
    """Those, and the keys that say how runs are carried out."""

    backend: Literal["auto", "simd", "cuda", "xla"] | str
    precision: Literal["float64", "float32"] | str
    workers: int | Literal["auto"]
    cluster: Raw
    on_failure: Literal["error", "drop"]


class StudyKeys(RunKeys, total=False):
    """The keys of every task."""

    outputs: Mapping[str, str | None]
    uncertain: Named
    correlations: Sequence[Sequence[Value]]
    n: float
    seed: int
    figures: bool | str | Names
    figure: FigureKeys


class _Observed(StudyKeys, total=False):
    data: TableSpec
    observe: Mapping[str, str | Named]


class _WithScenarios(StudyKeys, total=False):
    scenarios: Mapping[str, Named]


class ImportanceKeys(StudyKeys, total=False):
    draws: TableSpec


class SimulateKeys(_Observed, _WithScenarios, total=False):
    starts: Sequence[Named]
    phase: Names | Sequence[Names]


class OverTimeOptions(TypedDict, total=False):
    over_time: Names


class EnsembleOptions(OverTimeOptions, total=False):
    thresholds: Mapping[str, float | Sequence[float]]
    sampling: Literal["random", "sobol", "latin"]
    higher_is_better: Names


class EnsembleKeys(ImportanceKeys, _WithScenarios, total=False):
    ensemble: EnsembleOptions


class SobolOptions(OverTimeOptions, total=False):
    second_order: bool
    engine: Literal["auto", "salib", "streaming"]
    tolerance: float
    intervals: Literal["independent", "replicates"]


class SobolKeys(StudyKeys, total=False):
    sobol: SobolOptions


class ShapleyOptions(TypedDict, total=False):
    subsets: Literal["auto", "all", "sampled"]
    tolerance: float


class ShapleyKeys(ImportanceKeys, total=False):
    shapley: ShapleyOptions


class EfastOptions(TypedDict, total=False):
    harmonics: int


class EfastKeys(StudyKeys, total=False):
    efast: EfastOptions


class MorrisOptions(TypedDict, total=False):
    levels: int


class MorrisKeys(StudyKeys, total=False):
    morris: MorrisOptions


class PrccKeys(StudyKeys, total=False):
    prcc: OverTimeOptions


class LocalKeys(StudyKeys, total=False):
    local: OverTimeOptions


class FormulasOptions(TypedDict, total=False):
    seconds: float


class FormulasKeys(StudyKeys, total=False):
    formulas: FormulasOptions


class SweepKeys(StudyKeys, total=False):
    sweep: Named
    bifurcations: bool


class AttractionOptions(TypedDict, total=False):
    equilibrium: str | Named
    states: Names
    certify: bool
    enlarge: bool
    box: Mapping[str, Sequence[float]]
    plane: Names
    lyapunov: str


class AttractionKeys(StudyKeys, total=False):
    attraction: AttractionOptions


class FitOptions(TypedDict, total=False):
    starts: int
    max_steps: int


class FitKeys(_Observed, total=False):
    fit: FitOptions


class AnyKeys(
    SimulateKeys,
    EnsembleKeys,
    SobolKeys,
    ShapleyKeys,
    EfastKeys,
    MorrisKeys,
    PrccKeys,
    LocalKeys,
    FormulasKeys,
    SweepKeys,
    AttractionKeys,
    FitKeys,
    total=False,
):
    """The keys of all tasks."""

    model: Raw
    task: str
