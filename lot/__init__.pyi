from .api import (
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
from .couplings.base import Coupling as Coupling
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
from .networks.backbones import Backbone as Backbone
from .pairing import OTPlanSampler as OTPlanSampler
from .problems.problem import Problem as Problem
from .problems.recipe import Recipe as Recipe
from .reductions.skipping import Skipping as Skipping
from .reporting.conditions import plot_conditions as plot_conditions
from .reporting.flows import plot_flows as plot_flows
from .reporting.populations import (
    plot_batches as plot_batches,
    plot_matching as plot_matching,
    plot_transitions as plot_transitions,
)
from .results.alignment import Alignment as Alignment
from .results.chain import Chain as Chain
from .results.conditional import ConditionalTransport as ConditionalTransport
from .results.coverage import ExtrapolationWarning as ExtrapolationWarning
from .results.plan import Plan as Plan
from .results.transport import Transport as Transport
from .results.verdict import Verdict as Verdict, VerdictWarning as VerdictWarning
from .solvers.base import Solver as Solver
from .solvers.budget import Budget as Budget
from .solvers.continuous import ContinuousSolver as ContinuousSolver
from .solvers.events import Iteration as Iteration
from .solvers.exact.generation import ColumnGeneration as ColumnGeneration
from .solvers.exact.solver import Exact as Exact
from .solvers.linear.far_rows import FarRows as FarRows
from .solvers.linear.gap_repair import GapRepair as GapRepair
from .solvers.linear.multiscale import Multiscale as Multiscale
from .solvers.linear.sinkhorn import Sinkhorn as Sinkhorn
from .solvers.linear.sparse import SparseSinkhorn as SparseSinkhorn
from .solvers.linear.sparse_model import SparseModel as SparseModel
from .solvers.linear.tails import Tails as Tails
from .solvers.outcome import ConvergenceWarning as ConvergenceWarning, Outcome as Outcome
from .solvers.quadratic.search import GromovSearch as GromovSearch
from .solvers.sinkhorn.loop import SinkhornLoop as SinkhornLoop
from .solvers.solution import Solution as Solution
from .solvers.start import Start as Start
from .solvers.stochastic.dual import DualAscent as DualAscent
from .solvers.stochastic.mixture import MixtureFit as MixtureFit
from .solvers.stochastic.semidiscrete import SemiDiscreteAscent as SemiDiscreteAscent
from .solvers.stochastic.semidual import SemiDualAscent as SemiDualAscent
from .tasks.align import align as align
from .tasks.barycenter import Barycenter as Barycenter, barycenter as barycenter
from .tasks.chain import chain as chain
from .tasks.gromov import gromov as gromov
from .training.barycentric import BarycentricMapModule as BarycentricMapModule
from .training.brenier import BrenierModule as BrenierModule
from .training.dual import DualOTModule as DualOTModule
from .training.flow import FlowModule as FlowModule
from .training.refinement import RefinementModule as RefinementModule
from .training.semidual import SemiDualOTModule as SemiDualOTModule

__version__: str
