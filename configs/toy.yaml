# The paper's first figure: a Gaussian mapped onto a ring of clusters. Needs no download.
data:
  class_path: lot.ToyDataModule
dual:
  epsilon: 0.05
  max_steps: 1000
map:
  debias: false
  max_steps: 3000
  learning_rate: 0.02
trainer:
  callbacks:
    - class_path: lot.GeneratedSamples
      init_args: {looks: 2, density_samples: 1000000}
