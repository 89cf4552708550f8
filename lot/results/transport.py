"""A fitted transport, and its file."""

import os
from dataclasses import asdict
from pathlib import Path

from torch import Tensor

from lot.geometry.arrays import ArrayLike, as_points, like_input
from lot.geometry.randomness import stream
from lot.io.archive import Reader, Writer
from lot.io.atomic import read_tensors, save_tensors
from lot.io.columns import positions_in
from lot.io.export import export_map
from lot.networks.architectures import in_blocks
from lot.networks.maps import NetworkMap
from lot.reductions.precision import full_precision
from lot.results.layout import Layout
from lot.results.plan import Plan

FORMAT_VERSION = 1
TRANSPORT_FILE = "transport.pt"


class Transport:
    """A plan and the networks that map between its two spaces.

    Attributes:
        plan: The regularized plan that the maps were trained on.
        refined: Whether the map is the refinement stage's.
        held_out: Whether the map's training left out a part of a large point cloud.
    """

    def __init__(
        self,
        plan: Plan,
        forward_map: NetworkMap | None = None,
        inverse_map: NetworkMap | None = None,
        layouts: tuple[Layout, Layout] = (Layout(), Layout()),
        refined: bool = False,
        held_out: bool = False,
    ) -> None:
        self.plan, self.forward_map, self.inverse_map = plan, forward_map, inverse_map
        self.layouts, self.refined, self.held_out = layouts, refined, held_out

    def __repr__(self) -> str:
        return f"Transport({self.plan!r}, inverse={self.inverse_map is not None})"

    def __call__(self, x: ArrayLike) -> ArrayLike:
        """Map source points to the target's space. The result has the kind and shape of `x`."""
        return self._apply(x, inverse=False)

    def inverse(self, y: ArrayLike) -> ArrayLike:
        """Map target points to the source's space. Needs a fit with `inverse=True`."""
        return self._apply(y, inverse=True)

    def shape(self, target: bool = False) -> tuple[int, ...]:
        """The shape of one of the user's samples, of the source or of the target."""
        problem = self.plan.problem.reversed() if target else self.plan.problem
        return problem.source_shape

    def network(self, inverse: bool = False) -> NetworkMap:
        network = self.inverse_map if inverse else self.forward_map
        if network is None:
            raise ValueError(
                "this transport has no inverse map; fit it with inverse=True (--inverse true)"
                if inverse
                else "this transport has a plan but no map; train one with --plan and this path"
            )
        return network

    def _apply(self, values: ArrayLike, inverse: bool) -> ArrayLike:
        network = self.network(inverse)
        before, after = self.layouts[::-1] if inverse else self.layouts
        if hasattr(values, "columns") and hasattr(values, "iloc"):
            return self._apply_to_frame(values, before.columns, inverse)
        points = as_points(values, self.shape(inverse))

        def mapped(block: Tensor) -> Tensor:
            # Contiguous, as a matrix product rounds differently for another order in memory.
            image = network(before.encode(block.to(network.offset.device).contiguous()))
            return after.decode(image).to(block)

        with full_precision():
            return like_input(in_blocks(mapped, points), values, points)

    def _apply_to_frame(
        self, frame: ArrayLike, columns: tuple[str, ...] | None, inverse: bool
    ) -> ArrayLike:
        """A DataFrame keeps its index, its order of columns and the columns that are not mapped."""
        names = list(frame.columns)
        features = (
            positions_in(names, columns, "the DataFrame") if columns else list(range(len(names)))
        )
        mapped = self._apply(frame.iloc[:, features].to_numpy(), inverse)
        result = frame.copy()
        result.isetitem(features, mapped)
        return result

    def generate(self, count: int, seed: int = 0) -> Tensor:
        """Map `count` fresh source samples; the result is (count, *the target's shape)."""
        problem = self.plan.problem
        points = problem.source.draw(count, stream(seed, "generate")).points[:, : problem.dim]
        return self(self.layouts[0].decode(points)).reshape(count, *self.shape(target=True))

    def export(self, path: str | os.PathLike[str], *, inverse: bool = False) -> None:
        """Write the map, with its preprocessing, for use without lot: a .pt2 or an .onnx file.

        It takes a batch of any size, in the dtype of the training data.
        """
        before, after = self.layouts[::-1] if inverse else self.layouts
        export_map(self.network(inverse), before, after, Path(path), self.plan.kind.dtype)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained file, which `lot.load` reads. It includes the point clouds."""
        writer = Writer()
        maps = (self.forward_map, self.inverse_map)
        contents = {
            "format": "lot.transport",
            "format_version": FORMAT_VERSION,
            "plan": writer.plan(self.plan),
            "maps": [None if network is None else writer.map(network) for network in maps],
            "layouts": [asdict(layout) for layout in self.layouts],
            "refined": self.refined,
            "held_out": self.held_out,
        }
        save_tensors(contents, path)


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Transport:
    """Open a saved transport or a run folder.

    Args:
        path: A file from `Transport.save`, or a run folder.
        trusted: Also load costs, regularizers and networks of your own classes. That unpickles
            them, which can run any code, so use it only on files that you trust.
    """
    file = Path(path)
    if file.is_dir():
        file = file / TRANSPORT_FILE
        if not file.exists():
            raise FileNotFoundError(
                f"{path} has no {TRANSPORT_FILE}; if it is an unfinished run, "
                f"finish it with: lot fit --resume {path}"
            )
    contents = read_tensors(file, "a saved transport")
    if not isinstance(contents, dict) or contents.get("format") != "lot.transport":
        raise ValueError(f"{file} is not a saved transport")
    if contents["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{file} has format version {contents['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}; upgrade lot"
        )
    reader = Reader(trusted)
    forward, inverse = (record and reader.map(record) for record in contents["maps"])
    source, target = (Layout(**layout) for layout in contents["layouts"])
    plan = reader.plan(contents["plan"])
    return Transport(
        plan, forward, inverse, (source, target), contents["refined"], contents["held_out"]
    )


def require_not_the_transport(path: Path, output: Path) -> None:
    file = path / TRANSPORT_FILE if path.is_dir() else path
    if output.exists() and file.exists() and output.samefile(file):
        raise ValueError(f"the output {output} is the saved transport; choose another name")
