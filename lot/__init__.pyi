from .api import (
    ConvergenceWarning as ConvergenceWarning,
    VerdictWarning as VerdictWarning,
    fit as fit,
    solve as solve,
)
from .callbacks.samples import GeneratedSamples as GeneratedSamples
from .callbacks.scores import (
    DualObjective as DualObjective,
    KNNAccuracy as KNNAccuracy,
    LabelAgreement as LabelAgreement,
    MapError as MapError,
)
from .datamodules.digits import (
    DigitFeaturesDataModule as DigitFeaturesDataModule,
    DigitsDataModule as DigitsDataModule,
    GeneratorDataModule as GeneratorDataModule,
)
from .datamodules.files import FileDataModule as FileDataModule
from .datamodules.known_map import W2BenchmarkDataModule as W2BenchmarkDataModule
from .datamodules.pairs import PairDataModule as PairDataModule
from .datamodules.toy import ToyDataModule as ToyDataModule
from .estimator import TransportTransformer as TransportTransformer
from .geometry.costs import (
    Cityblock as Cityblock,
    Cosine as Cosine,
    Cost as Cost,
    Euclidean as Euclidean,
    SquaredEuclidean as SquaredEuclidean,
)
from .geometry.distributions import Gaussian as Gaussian, Mixture as Mixture, Sampler as Sampler
from .geometry.measures import Measure as Measure, PointCloud as PointCloud
from .geometry.regularizers import L2 as L2, Entropy as Entropy, Regularizer as Regularizer
from .geometry.streams import DatasetMeasure as DatasetMeasure
from .io.archive import load as load
from .loss import divergence as divergence, ot_loss as ot_loss
from .networks.architectures import MLP as MLP, Architecture as Architecture, ConvNet as ConvNet
from .results.plan import Plan as Plan
from .results.transport import Transport as Transport
from .results.verdict import Verdict as Verdict
from .training.barycentric import BarycentricMapModule as BarycentricMapModule
from .training.brenier import BrenierModule as BrenierModule
from .training.dual import DualOTModule as DualOTModule
from .training.refinement import RefinementModule as RefinementModule
from .training.semidual import SemiDualOTModule as SemiDualOTModule

__version__: str
