out: null
seed: 0
max_seconds: null
inverse: false
plan: null
trusted: false
checkpoint_seconds: 30.0
data:
  class_path: lot.FileDataModule
  init_args:
    source: /data/doses.csv
    target: null
    columns: null
    target_columns: null
    label_column: null
    weight_column: null
    source_labels: null
    target_labels: null
    standardize: false
    encoding: null
    delimiter: null
    decimal: null
    header: null
    key: null
    folder_as: null
    crop: null
    batch_size: 1024
    name_column: null
    split_column: null
    source_value: null
    target_value: null
    obsm: null
    layer: null
    sheet: null
    target_sheet: null
    arcsinh: null
    compensate: false
    dataset: null
    target_dataset: null
    noise: false
    condition_column: dose
    control: '0'
dual:
  class_path: lot.DualOTModule
  init_args:
    epsilon: 1.0
    epsilon_scale: 1.0
    regularizer: entropy
    cost: sqeuclidean
    components: null
    source_potential: null
    target_potential: null
    source_penalty: null
    target_penalty: null
    use_labels: false
    use_target_labels: false
    label_weight: 2.0
    tol: 0.01
    max_steps: null
    max_seconds: null
    warm_start: true
    sgd_step: null
    initial_epsilon_factor: 1.0
    batch_size: null
    learning_rate: null
    optimizer: soap
    gradient_clip_val: null
    mask: null
    source_groups: null
    target_groups: null
    solver: auto
    init: null
    full_precision: false
    shares: fixed
map:
  class_path: lot.BarycentricMapModule
  init_args:
    plan: null
    network:
      class_path: lot.MLP
      init_args:
        hidden:
        - 4
        activation: silu
        residual: true
        output_activation: identity
    direction: forward
    distance: sqeuclidean
    warm_start: true
    exact_targets: true
    partners: 4096
    max_steps: 5
    max_seconds: null
    batch_size: 512
    learning_rate: null
    optimizer: soap
    gradient_clip_val: null
    debias: auto
    clamp: true
    full_precision: false
refine: auto
optimizer: null
lr_scheduler: null
lr_scheduler_interval: epoch
wandb:
  project: null
  entity: null
  name: null
  mode: disabled
  log_model: false
trainer:
  devices: 1
