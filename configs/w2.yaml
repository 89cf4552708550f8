# A pair of the Wasserstein-2 benchmark. The one recipe serves every dimension: change
# --data.path, and give --refine false for the paper's two stages alone.
data:
  class_path: lot.W2BenchmarkDataModule
  init_args: {path: $LOT_DATA_DIR/w2/d16.npz}
dual:
  regularizer: l2
  epsilon_scale: 0.1
  initial_epsilon_factor: 30
  max_steps: 5000
map:
  debias: false
  max_steps: 8000
refine:
  class_path: lot.BrenierModule
  init_args: {max_steps: 24000, learning_rate: 0.004}
