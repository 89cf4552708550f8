"""The saved form of plans and maps: tensors and plain values, read with `weights_only=True`.

A file names built-in parts by the keys of the tables below, which are part of the format. A part
of the user's own is stored as inert bytes, and unpickled only if the user trusts the file.
"""

import io
import json
import os
import pickle
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from lot.couplings.base import Coupling
from lot.couplings.dual import DualCoupling
from lot.couplings.mixture import dual_coupling
from lot.couplings.sparse import SparseCoupling
from lot.geometry.arrays import ArrayKind
from lot.geometry.components import ProjectedCost
from lot.geometry.costs import COSTS, Cost
from lot.geometry.distributions import Gaussian, Mixture, Recorded
from lot.geometry.measures import Measure, PointCloud
from lot.geometry.names import Names
from lot.geometry.regularizers import REGULARIZERS, Regularizer
from lot.io.atomic import read_tensors, save_tensors
from lot.networks.architectures import MLP, Architecture, ConvNet, Network
from lot.networks.flows import FlowMap
from lot.networks.gradients import GradientMLP
from lot.networks.maps import NetworkMap
from lot.networks.mixtures import MixturePotential
from lot.networks.potentials import (
    AnchoredPotential,
    ClosedForm,
    NetworkPotential,
    Potential,
    VectorPotential,
)
from lot.problems.labels import ClassScores
from lot.problems.masks import Groups, Mask, MaskedCost
from lot.problems.placement import Placement
from lot.problems.problem import Problem
from lot.problems.recipe import Recipe
from lot.problems.row_terms import separated
from lot.problems.tables import TableCost
from lot.reductions.kernel import Kernel, Marginal, Side
from lot.results.alignment import Alignment
from lot.results.chain import Chain
from lot.results.conditional import ConditionalTransport, Fitted
from lot.results.layout import Layout
from lot.results.plan import Plan
from lot.results.transport import Transport
from lot.solvers.checks.figures import Totals
from lot.solvers.outcome import Outcome
from lot.solvers.solution import Solution

Record = dict[str, Any]

FORMAT_VERSION = 5
_FORMATS = "lot.transport", "lot.conditional", "lot.alignment", "lot.chain"
TRANSPORT_FORMAT, CONDITIONAL_FORMAT, ALIGNMENT_FORMAT, CHAIN_FORMAT = _FORMATS
TRANSPORT_FILE, CONFIG_FILE = "transport.pt", "config.yaml"
_TRAINING = (
    *("refined", "held_out", "debiased", "diverged"),
    *("map_steps", "map_loss", "cut_by_clock"),
)
_ARCHITECTURES: dict[str, type[Architecture]] = {
    "mlp": MLP,
    "conv": ConvNet,
    "gradient": GradientMLP,
}

_ROW_TERMS = {"mask": Mask, "groups": Groups, "labels": ClassScores, "placement": Placement}


class NotBuiltIn(Exception):
    """A part is the user's own, where only built-in ones may be stored."""


def as_network(given: Any) -> Any:
    """An argument that names a network, which may have come back from a checkpoint."""
    if isinstance(given, type):
        raise ValueError(f"a network must be an instance, such as {given.__name__}(), not a class")
    return _ARCHITECTURES[given["kind"]](**given["arguments"]) if type(given) is dict else given


def _name_in(table: dict[str, Any], part: object) -> str | None:
    return next((name for name, kind in table.items() if type(part) is kind), None)


def _stored(tensor: Tensor) -> Tensor:
    """A view would drag its whole base into the file."""
    tensor = tensor.detach().cpu()
    return tensor.clone() if tensor.untyped_storage().nbytes() > tensor.nbytes else tensor


def _foreign(part: object) -> Record:
    name = getattr(part, "function", type(part))
    record: Record = {"kind": "foreign", "name": getattr(name, "__qualname__", repr(name))}
    buffer = io.BytesIO()
    try:
        torch.save(part, buffer)
    except (pickle.PicklingError, AttributeError, TypeError):
        if isinstance(part, nn.Module):
            raise ValueError(
                f"the network {record['name']} cannot be saved, because it cannot be pickled; "
                "define its class at the top level of a module"
            ) from None
        warnings.warn(
            f"{record['name']} cannot be pickled, so the saved transport will map points, but its "
            "plan will answer no question that needs it; define it at the top level of a module",
            stacklevel=2,
        )
        return record
    return {**record, "pickle": torch.frombuffer(bytearray(buffer.getbuffer()), dtype=torch.uint8)}


class _Withheld(nn.Module, Cost, Regularizer):
    """Stands for a part that was not loaded, and says why when it is first needed."""

    def __init__(self, record: Record) -> None:
        super().__init__()
        self.record = record

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        name = self.record["name"]
        if "pickle" not in self.record:
            raise ValueError(f"this needs {name}, which could not be saved with the transport")
        found = f"this needs {name}, which is not part of lot, so loading it runs the file's code"
        raise ValueError(f"{found}; if you trust it, give lot.load trusted=True, or use --trusted")

    forward = paired = density_ = slope_ = penalty_ = refuse


@dataclass
class Writer:
    own_parts: bool = True

    def part(self, table: dict[str, Any], part: Any) -> Record:
        if name := _name_in(table, part):
            sized = isinstance(part, Architecture)
            return {"kind": name, "arguments": part.arguments()} if sized else {"kind": name}
        if not self.own_parts:
            raise NotBuiltIn
        return part.record if isinstance(part, _Withheld) else _foreign(part)

    def argument(self, part: object) -> str | Record:
        return _name_in(COSTS | REGULARIZERS, part) or self.part(_ARCHITECTURES, part)

    def cost(self, cost: Cost) -> Record:
        if isinstance(cost, ProjectedCost):
            return {"kind": "projected", "cost": self.cost(cost.cost), "axes": _stored(cost.axes)}
        if isinstance(cost, TableCost):
            return {"kind": "table", "costs": _stored(cost.costs)}
        return self.part(COSTS, cost)

    def network(self, network: nn.Module) -> Record:
        if isinstance(network, Network) and network.recipe:
            architecture, shape, scalar = network.recipe
            if _name_in(_ARCHITECTURES, architecture):
                state = {key: _stored(value) for key, value in network.state_dict().items()}
                record = self.part(_ARCHITECTURES, architecture)
                sizes = {"shape": shape, "scalar": scalar, "outputs": network.outputs}
                return {**record, **sizes, "state": state}
        return self.part({}, network)

    def wrapper(self, module: NetworkPotential | NetworkMap) -> Record:
        state = module.state_dict()
        own = [(name, value) for name, value in module.named_buffers() if name in state]
        inner = ("network.", "decoder.")
        buffers = {name: _stored(value) for name, value in own if not name.startswith(inner)}
        return {"network": self.network(module.network), "shape": module.shape, "buffers": buffers}

    def map(self, module: NetworkMap) -> Record:
        record = {**self.wrapper(module), **_fields(module, "affine", "output_shape", "limits")}
        if isinstance(module, FlowMap):
            decoder = None if module.decoder is None else self.network(module.decoder)
            record |= {"flow": _fields(module, "width", "steps", "shortcuts"), "decoder": decoder}
        return record

    def potential(self, potential: Potential) -> Record:
        if isinstance(potential, VectorPotential):
            return {"kind": "vector", "values": _stored(potential.values)}
        if isinstance(potential, NetworkPotential):
            return {"kind": "network", **self.wrapper(potential)}
        if isinstance(potential, AnchoredPotential):
            return {"kind": "anchored", "anchors": [_stored(part) for part in potential.anchors]}
        if isinstance(potential, MixturePotential):
            return {"kind": "mixture", "tensors": _plain(potential.state_dict())}
        return {"kind": "closed_form"}

    def measure(self, measure: Measure) -> Record:
        if type(measure) is Gaussian:
            mean = _stored(measure.mean).reshape(measure.shape)
            return {"kind": "gaussian", "mean": mean, "covariance": _stored(measure.covariance)}
        if type(measure) is Mixture:
            components = [self.measure(component) for component in measure.components]
            return {"kind": "mixture", "components": components, "weights": measure.weights}
        cloud = measure.reference
        return {
            "kind": "cloud" if cloud is measure else "recorded",
            "points": _stored(cloud.points).reshape(len(cloud), *cloud.shape),
            "weights": None if cloud.uniform else _stored(cloud.weights),
            "labels": None if cloud.labels is None else labels_record(cloud.labels),
            **names_record(cloud.row_names),
        }

    def problem(self, problem: Problem) -> Record:
        kernel = problem.kernel
        return {
            "measures": [self.measure(measure) for measure in problem.as_given.measures],
            "shares": common_mass_of(problem),
            "cost": self.cost(kernel.cost),
            "regularizer": self.part(REGULARIZERS, kernel.regularizer),
            **_fields(kernel, "epsilon", "blur", "dtype", "forbids"),
            "penalties": [kernel.row_marginal.penalty, kernel.column_marginal.penalty],
            "spread": problem.spread,
            "row_terms": {name: _plain(vars(terms)) for name, terms in problem.row_terms.items()},
        }

    def coupling(self, coupling: Coupling) -> Record:
        if isinstance(coupling, SparseCoupling):
            return {"entries": _plain(coupling.tensors())}
        assert isinstance(coupling, DualCoupling)
        return {"potentials": [self.potential(coupling.u), self.potential(coupling.v)]}

    def plan(self, plan: Plan) -> Record:
        return {
            **self.problem(plan.problem),
            **self.coupling(plan.coupling),
            **_fields(plan, "tol", "seed", "stop_reason", "steps", "backend"),
            "totals": plan.solution.totals._asdict(),
            "recipe": plan.recipe.as_dict(),
            "array_kind": {**asdict(plan.kind), "device": None},
        }


def common_mass_of(problem: Problem) -> Record | None:
    """The arguments of `with_common_mass`, if the shares are free."""
    if problem.shares is None:
        return None
    weights = [_stored(cloud.weights) for cloud in problem.clouds]
    return {"weights": weights, "share": problem.shares.common, "doubtful": problem.shares.doubtful}


def _plain(parts: Record) -> Record:
    return {name: _stored(one) if isinstance(one, Tensor) else one for name, one in parts.items()}


def _fields(part: object, *names: str) -> Record:
    return {name: getattr(part, name) for name in names}


def _without_none(record: Record) -> Record:
    return {key: value for key, value in record.items() if value is not None}


def labels_record(labels: np.ndarray) -> Record:
    classes, codes = np.unique(labels, return_inverse=True)
    return {"classes": classes.tolist(), "codes": torch.from_numpy(codes.astype(np.int32))}


def labels_in(record: Record) -> np.ndarray:
    return np.array(record["classes"])[record["codes"].numpy()]


def names_record(names: Names) -> Record:
    """One string loads many times faster than a list of them."""
    numbered = isinstance(names, range)
    return {
        "row_names": json.dumps(None if numbered else names, default=str),
        "default_index": numbered,
    }


def names_in(record: Record, *, count: int) -> Names:
    if record.get("default_index"):
        return range(count)
    names = json.loads(record.get("row_names", "null"))
    return names and tuple(tuple(one) if type(one) is list else one for one in names)


@dataclass
class Reader:
    trusted: bool

    def part(self, table: dict[str, Any], record: Record) -> Any:
        if record["kind"] != "foreign":
            return table[record["kind"]]()
        if not (self.trusted and "pickle" in record):
            return _Withheld(record)
        stream = io.BytesIO(record["pickle"].numpy().tobytes())
        try:
            return torch.load(stream, map_location="cpu", weights_only=False)
        except (ImportError, AttributeError) as error:
            name = record["name"]
            raise ValueError(f"cannot import {name}, which the file needs: {error}") from None

    def cost(self, record: Record) -> Cost:
        if record["kind"] == "projected":
            return ProjectedCost(self.cost(record["cost"]), record["axes"])
        if record["kind"] == "table":
            return TableCost(record["costs"])
        if record["kind"] == "masked":  # Format version 2; see `problem`.
            return MaskedCost(self.cost(record["cost"]), record["allowed"])
        return self.part(COSTS, record)

    def network(self, record: Record) -> nn.Module:
        if record["kind"] == "foreign":
            return self.part({}, record)
        # On the meta device, so that loading draws no random numbers.
        with torch.device("meta"):
            sizes = (record["shape"], record["scalar"])
            network = as_network(record).build(*sizes, outputs=record.get("outputs"))
        network.load_state_dict(record["state"], assign=True)
        return network

    def _restored(self, module: Any, record: Record) -> Any:
        module.load_state_dict({**module.state_dict(), **record["buffers"]})
        return module.eval().requires_grad_(False)

    def map(self, record: Record) -> NetworkMap:
        network, shape = self.network(record["network"]), record["shape"]
        module: NetworkMap
        if "flow" in record:
            decoder = record["decoder"] and self.network(record["decoder"])
            module = FlowMap(network, shape, decoder=decoder, **record["flow"])
        else:
            output_shape = record.get("output_shape")
            module = NetworkMap(network, shape, affine=record["affine"], output_shape=output_shape)
        module.take_limits(record.get("limits", {}))  # Since format version 4.
        return self._restored(module, record)

    def potential(self, record: Record, kernel: Kernel) -> Potential:
        if record["kind"] == "anchored":
            return AnchoredPotential(kernel, Side(*record["anchors"]))
        if record["kind"] == "mixture":
            return MixturePotential(**record["tensors"])
        if record["kind"] == "vector":
            return VectorPotential(record["values"])
        if record["kind"] == "network":
            network, dim = self.network(record["network"]), len(record["buffers"]["centre"])
            return self._restored(NetworkPotential(network, record["shape"], dim), record)
        return ClosedForm()

    def measure(self, record: Record) -> Measure:
        if record["kind"] == "gaussian":
            return Gaussian(record["mean"], record["covariance"])
        if record["kind"] == "mixture":
            return Mixture([self.measure(part) for part in record["components"]], record["weights"])
        labels = labels_in(record["labels"]) if record["labels"] else None
        cloud = PointCloud(record["points"], record["weights"], labels)
        cloud.row_names = names_in(record, count=len(cloud))
        return cloud if record["kind"] == "cloud" else Recorded(cloud)

    def problem(self, record: Record) -> Problem:
        kernel = Kernel(
            self.cost(record["cost"]),
            self.part(REGULARIZERS, record["regularizer"]),
            epsilon=record["epsilon"],
            blur=record["blur"],
            dtype=record["dtype"],
            row_marginal=Marginal(record["penalties"][0]),
            column_marginal=Marginal(record["penalties"][1]),
            forbids=record.get("forbids", False),
        )
        source, target = map(self.measure, record["measures"])
        stored = record.get("row_terms", {})
        terms = {name: _ROW_TERMS[name](**fields) for name, fields in stored.items()}
        problem = Problem(source, target, kernel, record["spread"], **terms)
        # Format versions 1 and 2 hold a mask or labels as further columns of the points.
        if count := record.get("label_columns"):
            fields = separated(*problem.clouds, kernel, count=count, shape=record["sample_shape"])
            problem = replace(problem, **fields)
        return problem.with_common_mass(**record["shares"]) if record.get("shares") else problem

    def coupling(self, record: Record, problem: Problem) -> Coupling:
        if "entries" in record:
            return SparseCoupling(problem, **record["entries"])
        kernels = (problem.kernel, problem.kernel.transposed())
        return dual_coupling(problem, *map(self.potential, record["potentials"], kernels))

    def plan(self, record: Record) -> Plan:
        problem = self.problem(record)
        solution = Solution(
            self.coupling(record, problem),
            tol=record["tol"],
            seed=record["seed"],
            totals=Totals.from_stored(record["totals"]),
            outcome=Outcome(record["stop_reason"]),
            steps=record.get("steps"),
        )
        if "recipe" in record:
            recipe = Recipe(**record["recipe"])
        else:
            recipe = Recipe.of(problem, record.get("default_epsilon", False))
        plan = Plan.of(solution, ArrayKind(**record["array_kind"]), recipe=recipe)
        plan.backend = record.get("backend", "torch")
        return plan


def packed(transport: Transport, own_parts: bool = True) -> Record:
    writer, maps = Writer(own_parts), (transport.forward_map, transport.inverse_map)
    return {
        "format": TRANSPORT_FORMAT,
        "format_version": FORMAT_VERSION,
        "plan": writer.plan(transport.plan),
        "maps": [None if network is None else writer.map(network) for network in maps],
        "layouts": [_without_none(asdict(layout)) for layout in transport.layouts],
        **_fields(transport, *_TRAINING),
        "recipe": transport.recipe.as_dict(),
    }


def unpacked(contents: Record, trusted: bool = False) -> Transport:
    reader = Reader(trusted)
    forward, inverse = (record and reader.map(record) for record in contents["maps"])
    source, target = (Layout(**layout) for layout in contents["layouts"])
    training = {name: contents[name] for name in _TRAINING if name in contents}
    training["recipe"] = Recipe(**contents.get("recipe", {}))
    return Transport(reader.plan(contents["plan"]), forward, inverse, (source, target), **training)


def save(transport: Transport, path: str | os.PathLike[str]) -> None:
    save_tensors(packed(transport), path)


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Any:
    """Open a run folder, or a saved `Transport`, `ConditionalTransport`, `Alignment` or `Chain`.

    Args:
        path: A file from `save`, or a run folder. An unfinished run gives its result so far, with
            a warning.
        trusted: Also load costs, regularizers and networks of your own classes. That unpickles
            them, which can run any code, so use it only on files that you trust.

    Example:
        >>> import lot, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lot.fit([0, 1], [2, 3], max_steps=0).save(f"{folder}/transport.pt")
        ...     lot.load(folder)([0.5]).round(1)
        array([2.5])
    """
    path = Path(path)
    if (path / CONFIG_FILE).is_file() and not (path / "summary.json").exists():
        from lot.commands.unfinished import result_so_far

        return result_so_far(path, trusted=trusted)
    file = path / TRANSPORT_FILE if path.is_dir() else path
    if path.is_dir() and not file.exists():
        raise FileNotFoundError(f"{path} has no {TRANSPORT_FILE}")
    return _opened(_contents_of(file), path, trusted=trusted)


def load_fit(path: str | os.PathLike[str], *, trusted: bool = False) -> Fitted:
    """Open what `fit` gave, from a file or a run folder."""
    found = load(path, trusted=trusted)
    if isinstance(found, Alignment):
        raise ValueError(f"{path} is an alignment; use it with lot align --alignment")
    if isinstance(found, Chain):
        raise ValueError(f"{path} is a chain; use it with lot chain --input")
    return found


def load_transport(path: str | os.PathLike[str], *, trusted: bool = False) -> Transport:
    """Open a transport that has no conditions."""
    if isinstance(found := load_fit(path, trusted=trusted), ConditionalTransport):
        remedy = "save one of them first, with lot.load(path)[condition].save(file)"
        raise ValueError(f"{path} has a plan for each condition; {remedy}")
    return found


def _contents_of(file: Path) -> Record:
    """Those of a saved result, in a version that this release reads."""
    contents = read_tensors(file, "a saved transport")
    if not isinstance(contents, dict) or contents.get("format") not in _FORMATS:
        raise ValueError(f"{file} is not a saved transport")
    if (version := contents["format_version"]) > FORMAT_VERSION:
        remedy = f"this release reads up to {FORMAT_VERSION}; upgrade lot"
        raise ValueError(f"{file} has format version {version}, and {remedy}")
    return contents


def _opened(contents: Record, path: Path, *, trusted: bool) -> Any:
    # These modules write their parts with this one's.
    from lot.io.alignments import unpacked_alignment
    from lot.io.chains import unpacked_chain
    from lot.io.conditionals import unpacked_conditional

    if contents["format"] == ALIGNMENT_FORMAT:
        return unpacked_alignment(contents)
    if contents["format"] == CHAIN_FORMAT:
        return unpacked_chain(contents, trusted=trusted)
    if contents["format"] == CONDITIONAL_FORMAT:
        return unpacked_conditional(contents, trusted=trusted)
    transport = unpacked(contents, trusted)
    transport.origin = str(path)
    return transport


def require_not_the_transport(path: Path, output: Path) -> None:
    file = path / TRANSPORT_FILE if path.is_dir() else path
    if output.exists() and file.exists() and output.samefile(file):
        raise ValueError(f"the output {output} is the saved transport; choose another name")
