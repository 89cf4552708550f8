"""The module paths of earlier releases, which programs, configs and pickles still name."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# The old folder, the new one, and each module that went there, wholly or in part, as old[>new].
_MOVES = (
    ("core", "geometry", "arrays components costs distributions gaussian measures"),
    ("core", "geometry", "randomness regularizers hardware>regularizers"),
    ("core", "reductions", "hardware>tiles kernel precision tiles workers"),
    ("core", "problems", "labels problem"),
    ("core", "networks", "maps networks>architectures potentials soap"),
    ("core", "solvers", "clock>budget quantize>cells"),
    ("core", "solvers.labels", "label_inference>inference"),
    ("solvers", "solvers.labels", "label_inference>inference"),
    ("core", "solvers.checks", "diagnostics>figures"),
    ("core", "solvers.stochastic", "ascent>steps"),
    ("core", "results", "distances plan"),
    ("data", "geometry", "sampler streams"),
    ("data", "results", "columns>layout layout transport"),
    ("data", "io", "archive atomic columns convert export formats transport>archive"),
    ("data.formats", "io.formats", "arrays base dialect h5ad images parquet text"),
    ("data", "datamodules", "digits files known_map pairs toy"),
    ("callbacks", "callbacks", "accuracy>scores dual_objective>scores map_error>scores"),
    ("training", "networks", "lenet"),
    ("training", "solvers", "budget>progress"),
    ("training", "solvers.stochastic", "learners"),
    ("training", "results", "verdict"),
    ("training", "datamodules", "features>digits"),
    ("geometry", "problems", "labels masks problem tables"),
    ("solvers", "solvers", "quantize>cells"),
    ("solvers", "solvers.checks", "certificate convergence>figures"),
    ("solvers", "solvers.stochastic", "ascent>steps learners smooth>mixture"),
    ("solvers", "mapping", "debias>shrinkage"),
)


class _Redirect(MetaPathFinder, Loader):
    def __init__(self) -> None:
        self.homes: dict[str, list[str]] = {"lot.core": [], "lot.data": []}
        for old, new, modules in _MOVES:
            for names in (module.split(">") for module in modules.split()):
                self.homes.setdefault(f"lot.{old}.{names[0]}", []).append(f"lot.{new}.{names[-1]}")

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in self.homes else None

    def exec_module(self, module: ModuleType) -> None:
        homes = [import_module(home) for home in self.homes[module.__name__]]
        for home in homes:
            vars(module).update({name: one for name, one in vars(home).items() if name[:2] != "__"})
        if len(homes) == 1:
            sys.modules[module.__name__] = homes[0]


def install() -> None:
    # First, or a folder of stale bytecode at an old path would pass for the package.
    sys.meta_path.insert(0, _Redirect())
