checkpoint_seconds: 0
data:
  class_path: lot.datamodules.pairs.PairDataModule
  init_args:
    source:
      class_path: lot.geometry.distributions.Gaussian
      init_args:
        mean: [0, 0]
    target:
    - [1.452, 1.141]
    - [0.628, -0.383]
    - [0.771, 1.33]
    - [0.495, 0.686]
    - [0.92, 1.811]
    - [1.107, 1.533]
    - [0.673, 0.806]
    - [1.392, 3.24]
    - [0.37, 3.271]
    - [1.673, 2.172]
    - [1.132, 0.529]
    - [1.729, 3.94]
    - [1.901, 2.973]
    - [1.179, -0.812]
    - [0.998, 1.985]
dual:
  class_path: lot.training.dual.DualOTModule
  init_args:
    batch_size: 64
    cost: {class_path: lot.geometry.costs.SquaredEuclidean}
    max_steps: 30
    regularizer: {class_path: lot.geometry.regularizers.L2}
    source_potential: &id001
      class_path: lot.networks.architectures.MLP
      init_args:
        hidden: [4, 4]
    tol: 0
map:
  batch_size: 64
  max_steps: 30
  network: *id001
refine:
  class_path: lot.training.refinement.RefinementModule
  init_args:
    batch_size: 64
    max_steps: 30
    potential: *id001
trainer:
  callbacks:
  - {class_path: lot.callbacks.scores.KNNAccuracy}
wandb: {mode: disabled}
