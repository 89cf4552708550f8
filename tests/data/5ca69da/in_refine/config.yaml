out: null
seed: 0
max_seconds: null
inverse: false
plan: null
trusted: false
checkpoint_seconds: 0.0
data:
  class_path: lot.datamodules.pairs.PairDataModule
  init_args:
    source:
      class_path: lot.geometry.distributions.Gaussian
      init_args:
        mean:
        - 0
        - 0
        covariance: 1.0
    target:
    - - 1.452
      - 1.141
    - - 0.628
      - -0.383
    - - 0.771
      - 1.33
    - - 0.495
      - 0.686
    - - 0.92
      - 1.811
    - - 1.107
      - 1.533
    - - 0.673
      - 0.806
    - - 1.392
      - 3.24
    - - 0.37
      - 3.271
    - - 1.673
      - 2.172
    - - 1.132
      - 0.529
    - - 1.729
      - 3.94
    - - 1.901
      - 2.973
    - - 1.179
      - -0.812
    - - 0.998
      - 1.985
    batch_size: 1024
dual:
  class_path: lot.training.dual.DualOTModule
  init_args:
    epsilon: null
    epsilon_scale: 1.0
    regularizer:
      class_path: lot.geometry.regularizers.L2
    cost:
      class_path: lot.geometry.costs.SquaredEuclidean
    components: null
    source_potential:
      class_path: lot.networks.architectures.MLP
      init_args:
        hidden:
        - 4
        - 4
        activation: silu
        residual: true
        output_activation: identity
    target_potential: null
    source_penalty: null
    target_penalty: null
    use_labels: false
    label_weight: 2.0
    tol: 0.0
    max_steps: 30
    max_seconds: null
    warm_start: true
    sgd_step: null
    initial_epsilon_factor: 1.0
    batch_size: 64
    learning_rate: null
    optimizer: soap
    gradient_clip_val: null
    mask: null
map:
  class_path: lot.BarycentricMapModule
  init_args:
    plan: null
    network:
      class_path: lot.networks.architectures.MLP
      init_args:
        hidden:
        - 4
        - 4
        activation: silu
        residual: true
        output_activation: identity
    direction: forward
    distance: sqeuclidean
    warm_start: true
    exact_targets: true
    partners: 4096
    max_steps: 30
    max_seconds: null
    batch_size: 64
    learning_rate: null
    optimizer: soap
    gradient_clip_val: null
    debias: auto
refine:
  class_path: lot.training.refinement.RefinementModule
  init_args:
    start: null
    potential:
      class_path: lot.networks.architectures.MLP
      init_args:
        hidden:
        - 4
        - 4
        activation: silu
        residual: true
        output_activation: identity
    direction: forward
    map_steps: 3
    max_steps: 30
    max_seconds: null
    batch_size: 64
    learning_rate: null
    optimizer: soap
    gradient_clip_val: null
wandb:
  project: null
  entity: null
  name: null
  mode: disabled
  log_model: false
trainer:
  devices: 1
  callbacks:
  - class_path: lot.callbacks.scores.KNNAccuracy
    init_args:
      looks: 1
