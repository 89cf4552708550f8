"""Run by test_distributed.py: two stages whose Trainers start their own processes."""

import sys

import lot
from tests.oracles import clouds, trainer, uvp

if __name__ == "__main__":
    x, y, _, _ = clouds(400, 500)
    data, options = lot.PairDataModule(x, y), {"devices": 2, "strategy": sys.argv[1]}
    dual = lot.DualOTModule(epsilon=1.0)
    trainer(**options).fit(dual, data)
    mapper = lot.BarycentricMapModule(dual.plan)
    trainer(max_steps=60, **options).fit(mapper, data)
    expected = lot.solve(x, y, epsilon=1.0).barycentric(x)
    print(uvp(dual.plan.barycentric(x), expected), uvp(mapper.transport(x), expected))
    print(uvp(lot.fit(x, y, epsilon=1.0, max_steps=60)(x), expected), mapper.transport.map_steps)
