"""Aggregation: any number of pre-steps, then one rule."""

from byzantine_sim.server.aggregation.averages import Mean
from byzantine_sim.server.aggregation.clustering import Flame, SignGuard
from byzantine_sim.server.aggregation.foolsgold import FoolsGold
from byzantine_sim.server.aggregation.geometric_median import GeometricMedian, SmoothedWeiszfeld
from byzantine_sim.server.aggregation.grouping import Bucketing, Temporal
from byzantine_sim.server.aggregation.neighbours import (
    Bulyan,
    Krum,
    Monna,
    MultiKrum,
    NearestNeighbourMixing,
)
from byzantine_sim.server.aggregation.norms import (
    AdaptiveClip,
    CenteredClipping,
    Clip,
    ClipNoise,
    GradientElimination,
    Normalize,
)
from byzantine_sim.server.aggregation.order_statistics import (
    MajoritySign,
    MeanAroundMedian,
    Median,
    TrimmedMean,
)
from byzantine_sim.server.aggregation.pipeline import Aggregate, Pipeline
from byzantine_sim.server.aggregation.recalling import Recall
from byzantine_sim.server.aggregation.sign_vote import RobustLearningRate
from byzantine_sim.server.aggregation.spectral import CovarianceFilter, DivideAndConquer
from byzantine_sim.server.aggregation.stage import Context, PreStep, Rule
from byzantine_sim.server.aggregation.subsets import MinimumDiameter, SmallestEigenvalue
from byzantine_sim.server.aggregation.tracking import Track
from byzantine_sim.server.aggregation.trust import FlTrust, Zeno

__all__ = ["PRE_STEPS", "RULES", "Aggregate", "Context", "Mean", "Pipeline", "PreStep", "Rule"]

RULES: dict[str, type[Rule]] = {
    "mean": Mean,
    "median": Median,
    "trimmed-mean": TrimmedMean,
    "mean-around-median": MeanAroundMedian,
    "geometric-median": GeometricMedian,
    "rfa": SmoothedWeiszfeld,
    "krum": Krum,
    "multi-krum": MultiKrum,
    "bulyan": Bulyan,
    "centered-clipping": CenteredClipping,
    "mda": MinimumDiameter,
    "smea": SmallestEigenvalue,
    "caf": CovarianceFilter,
    "monna": Monna,
    "cge": GradientElimination,
    "dnc": DivideAndConquer,
    "majority-sign": MajoritySign,
    "fltrust": FlTrust,
    "zeno": Zeno,
    "rlr": RobustLearningRate,
    "foolsgold": FoolsGold,
    "flame": Flame,
    "signguard": SignGuard,
    "clip-noise": ClipNoise,
}

PRE_STEPS: dict[str, type[PreStep]] = {
    "normalize": Normalize,
    "clip": Clip,
    "arc": AdaptiveClip,
    "nnm": NearestNeighbourMixing,
    "bucketing": Bucketing,
    "temporal": Temporal,
    "recall": Recall,
    "track": Track,
}
